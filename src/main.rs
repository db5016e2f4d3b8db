#[global_allocator]
static ALLOCATOR: ringside::Allocator = ringside::Allocator;

fn main() -> std::process::ExitCode {
    ringside::cli::main()
}
