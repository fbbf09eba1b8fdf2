//! The `kvnode` program.

fn main() -> std::process::ExitCode {
    kvnode::node::main(std::env::args_os().skip(1).collect())
}
