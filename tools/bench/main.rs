//! Measures the project against its own targets. It runs the `fdlab` and the `kvnode` beside it.

mod analysis;
mod causes;
mod certificates;
mod cluster;
mod command;
mod experiment;
mod invoke;
mod outage;
mod pair_load;
mod results;
mod servers;
mod star;
mod study;
mod switch;
mod tuning;
mod worker_pool;

use cluster::membership;
use fdlab_rig::launch::program;
use kvnode_support::cli::{self, Context, Result};
use kvnode_support::os::process;
use std::ffi::OsString;

fn main() -> std::process::ExitCode {
    cli::finish(run(std::env::args_os().skip(1).collect()))
}

fn run(mut words: Vec<OsString>) -> Result<()> {
    let fdlab = std::env::current_exe().context("this program's path")?.with_file_name("fdlab");
    fdlab.metadata().context(format!("{}, which just build makes", fdlab.display()))?;
    program::use_fdlab(fdlab);
    process::raise_descriptor_limit();
    match words.first().and_then(|word| word.to_str()) {
        Some("star") => star::run(&star::COMMAND.parse(words.split_off(1))?),
        Some("membership") => membership::run(&membership::COMMAND.parse(words.split_off(1))?),
        _ => command::run(&command::COMMAND.parse(words)?),
    }
}
