//! The `hotcell` binary. The commands are in the library, where they can reach its private parts.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    hotcell::run_command_line()
}
