//! Pure decisions, shared by the product and the simulator. Nothing here touches a socket, a file or a clock.
