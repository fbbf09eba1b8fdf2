//! The thread that owns the replica. Whatever is waiting goes into one transaction, and no reply
//! or message leaves until that is on disk.

mod calls;
pub(crate) mod feed;
mod handle;
mod job;
#[cfg(test)]
mod tests;
mod waiters;

pub(crate) use handle::{Patience, StoreHandle};

use super::net::transport::Transport;
use super::reporter::Reporter;
use super::storage::disk::{Committed, Disk, WriteFailure};
use super::storage::upkeep::{Upkeep, is_full};
use super::view::ViewReader;
use calls::ReplicaCalls;
use crossbeam_channel::Receiver;
use feed::Feed;
use handle::DiskStatus;
use job::CommitJob;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::TICK;
use kvnode_protocol::note::Note;
use kvnode_protocol::replication::{
    Replica, ReplicaConfig, ReplicaContext, ReplicaCounters, ReplicaOutput, ReplicaState,
};
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_values::rng::Rng;
use std::io;
use std::sync::Arc;
use std::time::Duration;

const BATCH_JOBS: usize = 1024;
/// A transaction takes no further job once it has changed this much.
const BATCH_BYTES: usize = 2 * 1024 * 1024;
/// The longest rest after a reopening, which may have been slow only because the disk hung.
const MAX_REST: Nanos = 10 * SECOND;
/// Repeated failures make the member unready for this long, or until a put succeeds. Without an
/// end, a member that gets no more writes for being unready would stay so.
const UNREADY_FOR: Nanos = MAX_REST + 5 * SECOND;

/// The jobs that one transaction has taken from the queue.
#[derive(Default)]
struct TakenJobs {
    run: Vec<CommitJob>,
    /// What those may add to the store.
    bytes: usize,
    refused: Vec<CommitJob>,
}

/// What a committer is built from.
pub(crate) struct CommitterParts {
    pub config: ReplicaConfig,
    pub disk: Disk,
    pub patience: Patience,
    pub view: ViewReader,
    pub transport: Arc<Transport>,
    pub reporter: Reporter,
}

/// Runs the replica, and is the only writer of the disk. After a failed transaction it discards
/// the replica and loads it again, so memory is never ahead of the disk.
pub(crate) struct Committer {
    config: ReplicaConfig,
    /// `None` after a failure, until the disk takes writes again.
    replica: Option<Replica>,
    disk: Disk,
    upkeep: Upkeep,
    handle: StoreHandle,
    jobs: Receiver<CommitJob>,
    view: ViewReader,
    calls: ReplicaCalls,
    reporter: Reporter,
    next_tick: Nanos,
    next_status: Nanos,
    /// The replica has more space to give up.
    shedding: bool,
    /// The latest failure, until a put has succeeded again.
    error: Option<StoreError>,
    failures: u64,
    /// After a failure, no put is taken and the file is not reopened again before this time.
    rest_until: Nanos,
    /// Whether a commit has failed since a put last succeeded, other than for lack of space.
    has_failed_commit: bool,
    unready_until: Nanos,
}

impl Committer {
    pub(crate) fn new(parts: CommitterParts) -> io::Result<Self> {
        let CommitterParts { config, disk, patience, view, transport, reporter } = parts;
        let feed = Feed::new();
        let (handle, jobs) = StoreHandle::new(disk.reader(), feed, patience);
        let mut committer = Self {
            config,
            replica: None,
            disk,
            upkeep: Upkeep::new(Default::default()),
            calls: ReplicaCalls::new(handle.clone(), view.clone(), transport),
            handle,
            jobs,
            view,
            reporter,
            next_tick: 0,
            next_status: 0,
            shedding: false,
            error: None,
            failures: 0,
            rest_until: 0,
            has_failed_commit: false,
            unready_until: 0,
        };
        committer.load(ReplicaCounters::default())?;
        committer.publish_status();
        Ok(committer)
    }

    pub(crate) fn handle(&self) -> StoreHandle {
        self.handle.clone()
    }

    fn load(&mut self, counters: ReplicaCounters) -> io::Result<()> {
        let state = self.disk.reader().read(ReplicaState::load)?;
        let mut replica = Replica::new(self.config.clone(), state, Rng::from_entropy().bits());
        replica.count_on_from(counters);
        self.handle.publish_gauges(&replica);
        self.replica = Some(replica);
        Ok(())
    }

    pub(crate) fn run(mut self) {
        let handle = self.handle.clone();
        let mut upkeep_waiting = false;
        while !handle.is_stopping() {
            let wait = if upkeep_waiting { Duration::ZERO } else { Duration::from_nanos(TICK) };
            let first = self.jobs.recv_timeout(wait).ok();
            upkeep_waiting = handle.disk_wait().during(|| {
                self.recover();
                self.transact(first);
                self.recover();
                let waiting = self.keep_up();
                self.publish_status();
                waiting || self.shedding
            });
        }
        // Releases those who still wait for an answer.
        self.jobs.try_iter().for_each(drop);
        self.handle.dismiss_waiters();
    }

    /// Gets back to work after a failure. Reopening the file can take a while and holds up reads,
    /// so a rest ten times as long follows.
    fn recover(&mut self) {
        let started = clock::now();
        if let Some(cause) = self.disk.failure() {
            if started < self.rest_until {
                return;
            }
            // A read or the upkeep may have met it, and then no transaction has told of it.
            if self.error.is_none() {
                self.fail(&cause);
            }
            let recovered = self.disk.recover();
            self.rest_until =
                clock::now() + (10 * (clock::now() - started)).clamp(SECOND, MAX_REST);
            self.next_status = 0;
            if let Err(cause) = recovered {
                self.fail(&cause);
                return;
            }
        }
        if self.replica.is_none()
            && let Err(cause) = self.load(self.handle.gauges().counters)
        {
            self.fail(&cause);
        }
    }

    /// Puts a failure of the disk on record, and returns it as callers are to see it.
    fn fail(&mut self, cause: &io::Error) -> StoreError {
        self.failures += 1;
        self.upkeep.note_failure(&mut self.disk, cause, clock::now());
        let error = store_error(cause);
        self.report(&error);
        error
    }

    /// Logs the error unless it is a repeat.
    fn report(&mut self, error: &StoreError) {
        if self.error.replace(error.clone()).as_ref() != Some(error) {
            self.reporter.note(Note::error("storage_failed", error.to_string()));
        }
    }

    /// One transaction, of `first` and the jobs queued behind it.
    fn transact(&mut self, first: Option<CommitJob>) {
        self.shedding = false;
        let failure = self.disk.failure();
        let Some(mut replica) = self.replica.take_if(|_| failure.is_none()) else {
            let error = failure.as_ref().map(store_error).or(self.error.clone());
            let error = error.unwrap_or(StoreError::Storage("the store is closed".into()));
            first.into_iter().for_each(|job| job.answer(Err(error.clone())));
            return;
        };
        let resting = clock::now() < self.rest_until;
        let mut taken = TakenJobs::default();
        let outcome = self.run_jobs(&mut replica, first, resting, &mut taken);
        if !taken.refused.is_empty() {
            let error = self.error.clone().filter(|_| resting).unwrap_or(StoreError::DiskFull);
            self.report(&error);
            taken.refused.into_iter().for_each(|job| job.answer(Err(error.clone())));
        } else if taken.bytes > 0 && outcome.is_ok() {
            self.error = None;
            self.has_failed_commit = false;
            self.unready_until = 0;
        }
        let has_failed = outcome.as_ref().is_err_and(|failure| !is_full(&failure.cause));
        if has_failed && std::mem::replace(&mut self.has_failed_commit, true) {
            self.unready_until = clock::now() + UNREADY_FOR;
        }
        let answer = match outcome {
            Ok(committed) => {
                if committed.wrote {
                    self.handle.count_commit();
                    self.upkeep.note_write(clock::now());
                }
                self.handle.publish_gauges(&replica);
                self.replica = Some(replica);
                self.act(committed.result);
                Ok(())
            }
            Err(WriteFailure { cause, in_doubt: false }) => Err(self.fail(&cause)),
            Err(WriteFailure { cause, in_doubt: true }) => {
                self.fail(&cause);
                Err(StoreError::OutcomeUnknown(format!("outcome unknown: storage failed: {cause}")))
            }
        };
        if answer.is_err() {
            self.handle.dismiss_waiters();
        }
        taken.run.into_iter().for_each(|job| job.answer(answer.clone()));
    }

    fn run_jobs(
        &mut self,
        replica: &mut Replica,
        first: Option<CommitJob>,
        resting: bool,
        taken: &mut TakenJobs,
    ) -> Result<Committed<Vec<ReplicaOutput>>, WriteFailure> {
        let view = self.view.latest();
        let room = self.upkeep.room(&self.disk, clock::now());
        let most = if room.short { 1 } else { BATCH_JOBS };
        self.disk.write(room, |batch| {
            for mut job in first.into_iter().chain(self.jobs.try_iter()).take(most) {
                if job.bytes > 0 && (resting || !room.fits(taken.bytes + job.bytes)) {
                    taken.refused.push(job);
                    continue;
                }
                let context = &mut ReplicaContext { now: clock::stamp(), view: &view, disk: batch };
                let ran = job.run(replica, context);
                taken.bytes += job.bytes;
                taken.run.push(job);
                ran?;
                if batch.bytes() >= BATCH_BYTES {
                    break;
                }
            }
            let context = &mut ReplicaContext { now: clock::stamp(), view: &view, disk: batch };
            if context.now.mono >= self.next_tick {
                self.next_tick = context.now.mono + TICK / 2;
                replica.tick(context)?;
            }
            self.shedding = replica.shed(context, room.short)?;
            replica.finish(context)
        })
    }

    /// One step of upkeep. True if more may be waiting.
    fn keep_up(&mut self) -> bool {
        self.upkeep.step(&mut self.disk, clock::now()).unwrap_or_else(|cause| {
            if self.disk.failure().is_some() {
                self.fail(&cause);
                // Upkeep fails seldom, and deletes must not wait for the reopening that it causes.
                self.rest_until = 0;
            } else {
                self.failures += 1;
                let text = format!("cannot give space back: {cause}");
                self.reporter.note(Note::error("storage_failed", text));
            }
            false
        })
    }

    fn publish_status(&mut self) {
        let now = clock::now();
        if now < self.next_status {
            return;
        }
        self.next_status = now + TICK / 2;
        let failure = self.disk.failure().filter(|cause| !is_full(cause));
        // The file may reopen well each time, and still take no write.
        let repeated = self.error.clone().filter(|_| now < self.unready_until);
        let room = self.upkeep.room(&self.disk, now);
        self.handle.publish_disk_status(DiskStatus {
            size: self.disk.file_size(),
            free_bytes: room.free,
            is_short: room.short,
            failure: failure.as_ref().map(store_error).or(repeated).map(|error| error.to_string()),
            failures: self.failures,
        });
    }

    fn act(&self, outputs: Vec<ReplicaOutput>) {
        let mut changes = Vec::new();
        for output in outputs {
            match output {
                ReplicaOutput::Send(address, message) => self.calls.send(address, message),
                ReplicaOutput::Changed(update) => changes.push(update),
                ReplicaOutput::WriteEnded(ticket, outcome) => {
                    self.handle.end_write(ticket, &outcome)
                }
                ReplicaOutput::CaughtUp(ticket, outcome) => {
                    self.handle.end_catch_up(ticket, &outcome)
                }
                ReplicaOutput::Note(note) => self.reporter.note(note),
            }
        }
        self.handle.feed().publish(changes);
    }
}

fn store_error(cause: &io::Error) -> StoreError {
    if is_full(cause) { StoreError::DiskFull } else { StoreError::Storage(cause.to_string()) }
}
