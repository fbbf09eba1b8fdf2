//! Runs the commands, one at a time and in order.

use super::job::Job;
use super::queue::CommandQueue;
use crate::base::text::warn;
use crate::eventlog::{Importance, Log, Sink};
use crate::os::clock::{self, MS, Nanos, SECOND};
use crate::os::{process, signal};
use nix::sys::signal::Signal;
use std::collections::VecDeque;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A command is warned of after this long. A node that stops waits as long for each, if it cannot
/// leave them to its next run.
const SLOW: Nanos = 10 * SECOND;
/// If it can, it waits this long for the one that is running.
const LAST_WAIT: Nanos = 2 * SECOND;
const FAILED: &str = "on_event_failed";

/// How a turn at a command has ended.
enum Ending {
    Succeeded,
    /// For this reason.
    Failed(String),
    /// The node is stopping, and waits no longer.
    Unfinished,
}

/// The runner's thread.
pub(super) struct Runner {
    pub command: String,
    pub timeout: Nanos,
    /// Whether a next run of the node will find what this one leaves.
    pub may_leave_work: bool,
    /// What earlier runs have left.
    pub inherited: VecDeque<Job>,
    pub commands: Arc<CommandQueue>,
    pub log: Log,
}

impl Runner {
    /// Until the node stops. Returns how many commands are lost then.
    pub(super) fn run(mut self) -> usize {
        loop {
            let is_stopping = self.is_stopping();
            let Some(job) = self.next() else {
                if is_stopping {
                    return 0;
                }
                self.commands.runner_bell.wait();
                continue;
            };
            let ending = if self.leaves_work() { Ending::Unfinished } else { self.execute(&job) };
            match ending {
                Ending::Succeeded => self.commands.note_end(job),
                Ending::Failed(why) => {
                    self.log.emit(Importance::Warning, job.event(FAILED, &why));
                    // A service manager may have signalled the command along with the node.
                    if !signal::is_stop_requested() {
                        self.commands.note_end(job);
                    }
                }
                Ending::Unfinished if self.leaves_work() => return 0,
                Ending::Unfinished => return self.name_the_rest(job),
            }
            if let lost @ 1.. = self.commands.to_run.take_dropped() {
                warn(format!("{lost} commands were dropped: --on_event is too slow"));
            }
        }
    }

    fn next(&mut self) -> Option<Job> {
        let fresh = || self.commands.to_run.take().map(|queued| self.commands.job(&queued));
        self.inherited.pop_front().or_else(fresh)
    }

    fn is_stopping(&self) -> bool {
        self.commands.is_stopping.load(SeqCst)
    }

    /// Whether the node is stopping, with all that is owed safe in its folder.
    fn leaves_work(&self) -> bool {
        self.is_stopping()
            && self.may_leave_work
            && self.commands.unsaved.as_ref().is_some_and(|unsaved| unsaved.wait())
    }

    fn name_the_rest(&mut self, current: Job) -> usize {
        let log = self.log.clone();
        log.emit(Importance::Vital, current.event(FAILED, "the node stopped before it ended"));
        let name = |job: Job| {
            // More may be waiting than the log has room for.
            log.backlog().wait();
            log.emit(Importance::Vital, job.event(FAILED, "the node stopped before it could run"));
        };
        1 + std::iter::from_fn(|| self.next()).map(name).count()
    }

    fn spawn(&self, job: &Job) -> io::Result<Child> {
        Command::new("/bin/sh")
            .args(["-c", &self.command])
            .envs(&job.variables)
            .stdin(Stdio::null())
            // Stdout may be the log.
            .stdout(io::stderr())
            .process_group(0)
            .spawn()
    }

    fn execute(&self, job: &Job) -> Ending {
        let mut running: Option<(Child, Nanos)> = None;
        let (mut has_failed_to_start, mut is_slow, mut stop_seen_at) = (false, false, None);
        let mut nap = Duration::from_micros(500);
        loop {
            let now = clock::now();
            match &mut running {
                None => match self.spawn(job) {
                    Ok(child) => running = Some((child, now)),
                    // As for lack of a process or of memory, which may pass.
                    Err(error) if !std::mem::replace(&mut has_failed_to_start, true) => {
                        let why = format!("cannot start it: {error}; trying again");
                        self.log.emit(Importance::Warning, job.event(FAILED, &why));
                    }
                    Err(_) => {}
                },
                Some((child, started)) => {
                    if let Some(ending) = self.poll(child, now - *started) {
                        return ending;
                    } else if now >= *started + SLOW && !std::mem::replace(&mut is_slow, true) {
                        let what =
                            format!("it has run for {} s, and later ones wait", SLOW / SECOND);
                        self.log.emit(Importance::Warning, job.event("on_event_slow", &what));
                    }
                }
            }
            if self.is_stopping() {
                let waited = now - *stop_seen_at.get_or_insert(now);
                // It is left running: half a failover is worse than two.
                if waited >= SLOW || (waited >= LAST_WAIT && self.leaves_work()) {
                    return Ending::Unfinished;
                }
            }
            std::thread::sleep(nap);
            nap = (nap * 2).min(Duration::from_millis(20));
        }
    }

    /// `None` while it runs, and may go on.
    fn poll(&self, child: &mut Child, age: Nanos) -> Option<Ending> {
        Some(match child.try_wait().transpose() {
            None if age < self.timeout => return None,
            None => {
                let _ = process::signal_group(child.id(), Signal::SIGKILL);
                let _ = child.wait();
                Ending::Failed(format!("the command was killed after {} ms", self.timeout / MS))
            }
            Some(Ok(status)) if status.success() => Ending::Succeeded,
            Some(Ok(status)) => Ending::Failed(format!("the command ended with {status}")),
            Some(Err(error)) => Ending::Failed(error.to_string()),
        })
    }
}
