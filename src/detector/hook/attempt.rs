//! One process of the user's command, from its start to its end.

use super::job::{Job, Process};
use kvnode_support::os::{Signal, process, socket, thread_limit};
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};

/// With fewer processes to spare, a command that fails may only have been unable to fork.
const PROCESSES_NEEDED: u64 = 4;

/// A process that runs a command.
pub(super) enum Attempt {
    Own(Child),
    /// An earlier run of the node started it, so how it ends cannot be known.
    Inherited(Process),
}

/// How an attempt has ended. The text says why it did not succeed.
pub(super) enum Outcome {
    Succeeded,
    /// By its own doing.
    Failed(String),
    /// A signal from outside has ended it, perhaps halfway.
    Interrupted(String),
    /// It has not had the means to run, or may not have.
    Prevented(String),
    /// It was inherited.
    Unknown,
}

fn outcome_of(status: ExitStatus) -> Outcome {
    let why = format!("the command ended with {status}");
    // A shell gives 128 plus the signal that has ended its child.
    let signal = status.signal().or(status.code().map(|code| code - 128));
    match signal.and_then(|number| Signal::try_from(number).ok()) {
        _ if status.success() => Outcome::Succeeded,
        Some(
            Signal::SIGHUP | Signal::SIGINT | Signal::SIGKILL | Signal::SIGPIPE | Signal::SIGTERM,
        ) => Outcome::Interrupted(why),
        _ if thread_limit::threads_left() < PROCESSES_NEEDED => {
            Outcome::Prevented(format!("{why}, at the limit on processes"))
        }
        _ => Outcome::Failed(why),
    }
}

impl Attempt {
    pub(super) fn start(command: &str, job: &Job) -> io::Result<Self> {
        // Stdout may be the log. With no reader on stderr, the first `echo` would end the command.
        let output = || match socket::is_broken(&io::stderr()) {
            true => Stdio::null(),
            false => io::stderr().into(),
        };
        Command::new("/bin/sh")
            .args(["-c", command])
            .envs(&job.variables)
            .stdin(Stdio::null())
            .stdout(output())
            .stderr(output())
            .process_group(0)
            .spawn()
            .map(Self::Own)
    }

    /// `None` if it has ended.
    pub(super) fn process(&self) -> Option<Process> {
        let (id, expected) = match self {
            Self::Own(child) => (child.id(), None),
            Self::Inherited(process) => (process.id, Some(process.start_ticks)),
        };
        let start_ticks = process::start_ticks(id)?;
        expected.is_none_or(|ticks| ticks == start_ticks).then_some(Process { id, start_ticks })
    }

    /// `None` while it runs.
    pub(super) fn outcome(&mut self) -> Option<Outcome> {
        match self {
            Self::Own(child) => match child.try_wait() {
                Ok(status) => status.map(outcome_of),
                Err(error) => Some(Outcome::Failed(error.to_string())),
            },
            Self::Inherited(_) => self.process().is_none().then_some(Outcome::Unknown),
        }
    }

    /// Comes just after `outcome` has found it running.
    pub(super) fn kill(self) {
        match self {
            Self::Own(mut child) => {
                let _ = process::signal_group(child.id(), Signal::SIGKILL);
                let _ = child.wait();
            }
            Self::Inherited(Process { id, .. }) => _ = process::signal_group(id, Signal::SIGKILL),
        }
    }
}
