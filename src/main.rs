/// Buffers are freed on other threads than made them, and glibc's arenas then keep more
/// of that memory than mimalloc does.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ringside::cli::main()
}
