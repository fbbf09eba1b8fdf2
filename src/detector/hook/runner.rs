//! Runs the commands, one at a time and in order.

use super::attempt::{Attempt, Outcome};
use super::job::Job;
use super::queue::{CommandQueue, Posting};
use crate::eventlog::{Importance, Log, Sink};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::os::signal;
use kvnode_support::terminal::warn;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A command is warned of after this long. A node that stops waits as long for each, if it cannot
/// leave them to its next run.
const SLOW: Nanos = 10 * SECOND;
/// If it can, it waits this long for the one that is running.
const LAST_WAIT: Nanos = 2 * SECOND;
const RETRY: Nanos = 200 * MS;
/// A command may be its own killer, so it is not run for ever.
const MAX_INTERRUPTIONS: u32 = 3;
const FAILED: &str = "on_event_failed";

/// The node is stopping, and waits no longer for a command.
struct Unfinished;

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
            let ended = if self.leaves_work() { Err(Unfinished) } else { self.complete(&job) };
            match ended {
                Ok(()) => self.commands.tell_outbox(Posting::Ended(job.key)),
                Err(Unfinished) if self.leaves_work() => return 0,
                Err(Unfinished) => return self.name_the_rest(job),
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

    /// Runs a command until it has had its turn, for better or worse.
    fn complete(&self, job: &Job) -> Result<(), Unfinished> {
        let mut stop_seen_at = None;
        // It may have failed, so it runs again. But not beside itself, nor after the next.
        if let Some(process) = job.process {
            self.watch(job, Attempt::Inherited(process), &mut stop_seen_at)?;
        }
        let (mut interruptions, mut last_complaint) = (0, String::new());
        loop {
            let outcome = match Attempt::start(&self.command, job) {
                Ok(attempt) => {
                    let started = |process| Posting::Started(job.key.clone(), process);
                    attempt.process().inspect(|&it| self.commands.tell_outbox(started(it)));
                    self.watch(job, attempt, &mut stop_seen_at)?
                }
                Err(error) => Outcome::Prevented(format!("cannot start it: {error}")),
            };
            interruptions += u32::from(matches!(outcome, Outcome::Interrupted(_)));
            let (complaint, is_over) = match outcome {
                Outcome::Succeeded | Outcome::Unknown => return Ok(()),
                Outcome::Interrupted(why) if interruptions == MAX_INTERRUPTIONS => (why, true),
                Outcome::Failed(why) => (why, true),
                Outcome::Interrupted(why) | Outcome::Prevented(why) => {
                    (why + "; trying again", false)
                }
            };
            if complaint != last_complaint {
                self.log.emit(Importance::Warning, job.event(FAILED, &complaint));
                last_complaint = complaint;
            }
            // A command that fails as the node stops may have been stopped with it.
            if signal::is_stop_requested() && self.may_leave_work {
                self.commands.await_stop();
                return Err(Unfinished);
            } else if is_over {
                return Ok(());
            }
            clock::sleep_until(clock::now() + RETRY);
            self.check_patience(&mut stop_seen_at)?;
        }
    }

    fn watch(
        &self,
        job: &Job,
        mut attempt: Attempt,
        stop_seen_at: &mut Option<Nanos>,
    ) -> Result<Outcome, Unfinished> {
        let (started, mut is_slow, mut nap) = (clock::now(), false, Duration::from_micros(500));
        loop {
            let age = clock::now() - started;
            if let Some(outcome) = attempt.outcome() {
                return Ok(outcome);
            } else if age >= self.timeout {
                attempt.kill();
                let why = format!("the command was killed after {} ms", self.timeout / MS);
                return Ok(Outcome::Failed(why));
            } else if age >= SLOW && !std::mem::replace(&mut is_slow, true) {
                let what = format!("it has run for {} s, and later ones wait", SLOW / SECOND);
                self.log.emit(Importance::Warning, job.event("on_event_slow", &what));
            }
            // It is left running: half a failover is worse than two.
            self.check_patience(stop_seen_at)?;
            std::thread::sleep(nap);
            nap = (nap * 2).min(Duration::from_millis(20));
        }
    }

    /// `stop_seen_at` is when the wait for this command began, if the node is stopping.
    fn check_patience(&self, stop_seen_at: &mut Option<Nanos>) -> Result<(), Unfinished> {
        if !self.is_stopping() {
            return Ok(());
        }
        let now = clock::now();
        let waited = now - *stop_seen_at.get_or_insert(now);
        let is_over = waited >= SLOW || (waited >= LAST_WAIT && self.leaves_work());
        if is_over || signal::is_stop_repeated() { Err(Unfinished) } else { Ok(()) }
    }
}
