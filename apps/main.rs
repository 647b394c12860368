//! The `tapeflow` command.

#[global_allocator]
static ALLOCATOR: tapeflow::Allocator = tapeflow::Allocator::new();

fn main() -> std::process::ExitCode {
    tapeflow::main()
}
