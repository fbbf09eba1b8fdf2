//! The `kvnode` program.

use kvnode::internal::{base::cli, node};

fn main() -> std::process::ExitCode {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    // For fdlab, which measures this program in place of its own copy if the two are the same.
    if words == ["__source_id"] {
        return cli::finish(Err(cli::Exit::Info(env!("KVNODE_SOURCE_ID").into())));
    }
    cli::finish(node::run(words))
}
