//! The `kvnode` program.

use kvnode::internal::{base::cli, node};

fn main() -> std::process::ExitCode {
    cli::finish(node::run(std::env::args_os().skip(1).collect()))
}
