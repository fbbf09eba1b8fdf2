//! `fdlab`, the laboratory. It knows a node only by its flags, its sockets and its log.
//!
//! This crate has the commands and their reports. It is compiled without optimisation, so whatever keeps
//! time is in `fdlab_rig`, and whatever reads long files in `fdlab_model` and `fdlab_replay`.
#![cfg(feature = "default")]

pub mod advise;
mod aggregate;
mod check;
pub mod client;
mod compare;
mod contrast;
mod diff;
mod harness;
mod jitter;
mod limit;
mod presets;
pub mod render;
pub mod scenario;
pub mod study;
pub mod sweep;

use fdlab_rig::{floor, launch::cleanup, remote::agent};
use kvnode_support::cli::{self, Args, Command, Exit, Result};
use kvnode_support::os::process;
use kvnode_values::text::{WIDTH, wrapped};
use std::ffi::OsString;
use std::process::ExitCode;

/// One of fdlab's commands: its flags and help, and the function that runs it.
#[derive(Clone, Copy)]
struct Subcommand {
    command: &'static Command,
    run: fn(&Args) -> Result<()>,
}

/// The commands that `--help` lists under one heading.
struct CommandGroup {
    purpose: &'static str,
    subcommands: &'static [Subcommand],
}

static GROUPS: &[CommandGroup] = &[
    CommandGroup {
        purpose: "Work with results",
        subcommands: &[
            Subcommand { command: &aggregate::COMMAND, run: aggregate::run },
            Subcommand { command: &diff::command::COMMAND, run: diff::command::run },
            Subcommand { command: &sweep::show::COMMAND, run: sweep::show::run },
        ],
    },
    CommandGroup {
        purpose: "Try one thing",
        subcommands: &[
            Subcommand { command: &sweep::inject::COMMAND, run: sweep::inject::run },
            Subcommand { command: &check::command::COMMAND, run: check::command::run },
            Subcommand { command: &jitter::floor::COMMAND, run: jitter::floor::run },
        ],
    },
    CommandGroup {
        purpose: "Choose a timeout",
        subcommands: &[
            Subcommand { command: &advise::replay::COMMAND, run: advise::replay::run },
            Subcommand { command: &advise::command::COMMAND, run: advise::command::run },
        ],
    },
    // Last, because `help` adds `node` after it.
    CommandGroup {
        purpose: "Run nodes and talk to them",
        subcommands: &[
            Subcommand { command: &client::kv::COMMAND, run: client::kv::run },
            #[cfg(feature = "cluster")]
            Subcommand { command: &client::members::COMMAND, run: client::members::run },
            Subcommand { command: &client::workers::COMMAND, run: client::workers::run },
            Subcommand { command: &harness::proxy::COMMAND, run: harness::proxy::run },
            #[cfg(feature = "cluster")]
            Subcommand { command: &harness::cluster::COMMAND, run: harness::cluster::run },
        ],
    },
];

/// Under their headings, the studies first.
fn all_commands() -> Vec<(&'static str, Vec<Subcommand>)> {
    let studies = presets::PRESETS.iter().map(|it| Subcommand { command: it.command, run: it.run });
    let others = GROUPS.iter().map(|group| (group.purpose, group.subcommands.into()));
    [("Run a study", studies.collect())].into_iter().chain(others).collect()
}

impl Subcommand {
    /// What the user types after `fdlab`.
    fn word(&self) -> &'static str {
        self.command.name.trim_start_matches("fdlab ")
    }
}

/// The program, but for its command `node`.
pub fn main(words: Vec<OsString>) -> ExitCode {
    cli::finish(dispatch(words))
}

fn dispatch(mut words: Vec<OsString>) -> Result<()> {
    if words.is_empty() {
        return cli::usage("a command is required, such as 'fdlab sweep'; see fdlab --help");
    }
    match &*words.remove(0).to_string_lossy() {
        "--help" | "-h" | "help" => Err(Exit::Info(help())),
        "--version" | "-V" => Err(cli::version("fdlab")),
        floor::COMMAND => floor::probe(&words),
        agent::COMMAND => agent::serve(),
        cleanup::COMMAND => {
            cleanup::serve();
            Ok(())
        }
        #[cfg(not(feature = "cluster"))]
        word @ ("members" | "cluster") => cli::failed(format!(
            "this fdlab was built without the feature cluster, which '{word}' needs"
        )),
        word => {
            let mut all = all_commands().into_iter().flat_map(|(_, commands)| commands);
            let Some(subcommand) = all.find(|subcommand| subcommand.word() == word) else {
                return cli::usage(format!("unknown command '{word}'; see fdlab --help"));
            };
            let args = subcommand.command.parse(words)?;
            process::raise_descriptor_limit();
            (subcommand.run)(&args)
        }
    }
}

fn help() -> String {
    let mut text =
        "Measures heartbeat failure detection.\n\nUsage: fdlab COMMAND [flags]\n".to_owned();
    for (purpose, subcommands) in all_commands() {
        text += &format!("\n{purpose}:\n");
        for subcommand in subcommands {
            let summary = subcommand.command.about.lines().next().unwrap_or("");
            text += &wrapped(summary, &format!("  {:<10} ", subcommand.word()), WIDTH);
            text.push('\n');
        }
    }
    text += "  node       Runs a node, exactly as kvnode does.\n";
    text + "\nEach command has --help and --version.\n\nExample:\n  fdlab sweep --out results"
}
