//! Switches that break one safeguard each, to show that the history checker notices, and points at which
//! a test can crash the process. In a release build both are constants that do nothing.

/// Whether `HOTCELL_SABOTAGE` names this safeguard: `tags`, `retries`, `fills` or `leases`.
#[cfg(debug_assertions)]
pub fn switched_off(safeguard: &str) -> bool {
    static NAMED: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("HOTCELL_SABOTAGE").ok());
    NAMED.as_deref() == Some(safeguard)
}

#[cfg(not(debug_assertions))]
pub fn switched_off(_safeguard: &str) -> bool {
    false
}

/// Dies here, as under `kill -9`, if `HOTCELL_CRASH_AT` names this point.
#[cfg(debug_assertions)]
pub fn crash_point(point: &str) {
    static NAMED: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("HOTCELL_CRASH_AT").ok());
    if NAMED.as_deref() == Some(point) {
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
        std::process::abort();
    }
}

#[cfg(not(debug_assertions))]
pub fn crash_point(_point: &str) {}
