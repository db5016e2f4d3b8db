/// Buffers are freed on other threads than made them, and glibc's arenas then keep far more
/// memory than the node's budget.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ringside::cli::main()
}
