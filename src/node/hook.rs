//! `--on_event`: runs the user's command for each verdict, one at a time, off the timing threads.

use super::flags;
use crate::base::backlog::Backlog;
use crate::base::cli::{Args, Result};
use crate::base::notifier::Notifier;
use crate::base::thread::Delivery;
use crate::detect::{Verdict, VerdictSink};
use crate::eventlog::{Event, Identity, Importance, Log, Sink};
use crate::os::clock::{self, MS, Nanos};
use crate::os::process;
use nix::sys::signal::Signal;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

const QUEUED_COMMANDS: usize = 100_000;

/// The user's command, and how long it may run.
#[derive(Clone)]
pub(crate) struct Hook {
    command: String,
    timeout: Nanos,
}

/// Takes each verdict to the log and to the command.
pub(crate) struct LogAndHook {
    log: Log,
    notifier: Notifier<Verdict>,
}

impl Hook {
    pub(crate) fn read(args: &Args) -> Result<Option<Self>> {
        let timeout = args.number(flags::ON_EVENT_TIMEOUT_MS, 1..=3_600_000)? * MS;
        Ok(args.optional(flags::ON_EVENT)?.map(|command| Self { command, timeout }))
    }

    pub(crate) fn start(
        &self,
        identity: &Identity,
        log: Log,
        delivery: Delivery,
    ) -> io::Result<LogAndHook> {
        let hook = self.clone();
        let identity = identity.clone();
        let errors = log.clone();
        let notifier = Notifier::start(QUEUED_COMMANDS, delivery, move |verdict: Verdict| {
            let event = verdict.to_event();
            if let Err(error) = hook.run(&identity, &event) {
                let mut failure = Event::now("on_event_failed").with("for_event", event.name);
                failure.peer = event.peer;
                errors.emit(Importance::Warning, failure.notice(format!("--on_event: {error}")));
            }
        })?;
        Ok(LogAndHook { log, notifier })
    }

    fn run(&self, identity: &Identity, event: &Event) -> io::Result<()> {
        let numbers = event
            .numbers()
            .map(|(key, n)| (format!("KVNODE_{}", key.to_uppercase()), n.to_string()));
        let mut child = Command::new("/bin/sh")
            .args(["-c", &self.command])
            .env("KVNODE_EVENT", event.name)
            .env("KVNODE_NODE_ID", &identity.node_id)
            .env("KVNODE_RUN_ID", &identity.run_id)
            // No environment variable can hold a NUL.
            .env("KVNODE_PEER_ID", event.peer.as_deref().unwrap_or("").replace('\0', "\u{fffd}"))
            .env("KVNODE_TS_MS", event.at.wall_ms.to_string())
            .env("KVNODE_CAUSE", event.cause.unwrap_or_default())
            .envs(numbers)
            .stdin(Stdio::null())
            // Stdout may be the log.
            .stdout(io::stderr())
            .process_group(0)
            .spawn()?;
        let until = clock::now() + self.timeout;
        let mut nap = Duration::from_micros(500);
        while clock::now() < until {
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => {
                    return Err(io::Error::other(format!("the command ended with {status}")));
                }
                None => std::thread::sleep(nap),
            }
            nap = (nap * 2).min(Duration::from_millis(20));
        }
        let _ = process::signal_group(child.id(), Signal::SIGKILL);
        child.wait()?;
        Err(io::Error::other(format!("the command was killed after {} ms", self.timeout / MS)))
    }
}

impl LogAndHook {
    /// Counts the commands, and those that have ended.
    pub(crate) fn backlog(&self) -> Arc<Backlog> {
        self.notifier.backlog()
    }
}

impl VerdictSink for LogAndHook {
    fn queue(&self, verdict: &Verdict) {
        self.log.queue(verdict);
        self.notifier.push(verdict.clone());
    }

    fn wake(&self) {
        self.log.wake();
        self.notifier.flush();
    }
}
