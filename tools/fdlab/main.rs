//! `fdlab`, the laboratory. It knows a node only by its flags, its sockets and its log.

mod analyse;
mod bench;
#[cfg(feature = "cluster")]
mod cluster;
mod commands;
mod report;
mod run;

use commands::{
    advise, aggregate, check, compare, floor, inject, kv, proxy, replay, star, sweep, workers,
};
use kvnode::internal::base::cli::{self, Args, Command, Exit, Result};
use kvnode::internal::os::process;
use std::ffi::OsString;
use std::process::ExitCode;

type Run = fn(&Args) -> Result<()>;

static COMMANDS: &[(&Command, Run)] = &[
    (&sweep::COMMAND, sweep::run),
    (&inject::COMMAND, inject::run),
    (&aggregate::COMMAND, aggregate::run),
    (&check::COMMAND, check::run),
    (&compare::COMMAND, compare::run),
    (&floor::COMMAND, floor::run),
    (&replay::COMMAND, replay::run),
    (&advise::COMMAND, advise::run),
    (&proxy::COMMAND, proxy::run),
    (&kv::COMMAND, kv::run),
    (&workers::COMMAND, workers::run),
    (&star::COMMAND, star::run),
    #[cfg(feature = "cluster")]
    (&cluster::command::COMMAND, cluster::command::run),
    (&bench::COMMAND, bench::run),
];

fn main() -> ExitCode {
    cli::finish(dispatch(std::env::args_os().skip(1).collect()))
}

fn word_of(command: &Command) -> &'static str {
    command.name.trim_start_matches("fdlab ")
}

fn dispatch(mut words: Vec<OsString>) -> Result<()> {
    if words.is_empty() {
        return cli::usage("a command is required, such as 'fdlab sweep'; see fdlab --help");
    }
    match &*words.remove(0).to_string_lossy() {
        "--help" | "-h" | "help" => Err(Exit::Info(help())),
        "--version" | "-V" => Err(cli::version("fdlab")),
        "node" => kvnode::internal::node::run(words),
        run::floor::COMMAND => run::floor::probe(&words),
        run::cleanup::COMMAND => {
            run::cleanup::serve();
            Ok(())
        }
        word => match COMMANDS.iter().find(|(command, _)| word_of(command) == word) {
            Some((command, run)) => {
                let args = command.parse(words)?;
                process::raise_descriptor_limit();
                run(&args)
            }
            None => cli::usage(format!("unknown command '{word}'; see fdlab --help")),
        },
    }
}

fn help() -> String {
    let line = |(command, _): &(&Command, Run)| {
        format!("  {:<10} {}\n", word_of(command), command.about.lines().next().unwrap_or(""))
    };
    format!(
        "Measures heartbeat failure detection.\n\nUsage: fdlab COMMAND [flags]\n\nCommands:\n{}  \
         node       Runs a node, exactly as kvnode does.\n\n\
         Each command has --help and --version.\n\nExample:\n  fdlab sweep --out results",
        COMMANDS.iter().map(line).collect::<String>()
    )
}
