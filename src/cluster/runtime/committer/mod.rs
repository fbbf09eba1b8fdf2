//! The thread that owns the replica. Whatever is waiting goes into one transaction, and no reply
//! or message leaves until that is on disk.

mod calls;
pub(crate) mod feed;
mod handle;

pub(crate) use handle::StoreHandle;

use crate::base::rng::Rng;
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::membership::TICK;
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::replication::{
    Replica, ReplicaConfig, ReplicaContext, ReplicaOutput, ReplicaState,
};
use crate::cluster::runtime::net::transport::Transport;
use crate::cluster::runtime::reporter::Reporter;
use crate::cluster::runtime::storage::disk::Disk;
use crate::cluster::runtime::view::ViewReader;
use crate::os::clock::{self, Nanos, SECOND, Stamp};
use calls::ReplicaCalls;
use crossbeam_channel::Receiver;
use feed::Feed;
use handle::{CommitJob, CommitReply};
use std::io;
use std::sync::Arc;
use std::time::Duration;

const BATCH_JOBS: usize = 1024;
const BATCH_BYTES: usize = 8 * 1024 * 1024;
/// Left free, so that deletes still work and redb seldom meets a full disk itself.
const RESERVE_BYTES: u64 = 1024 * 1024;

/// The jobs that one transaction has taken.
#[derive(Default)]
struct CommitBatch {
    replies: Vec<CommitReply>,
    bytes: usize,
    /// A job was dropped, for lack of space or after a failure.
    refused_any: bool,
}

/// Runs the replica, and is the only writer of the disk. After a failed transaction it discards
/// the replica and loads it again, so memory is never ahead of the disk.
pub(crate) struct Committer {
    config: ReplicaConfig,
    /// `None` after a failure, until the store opens again.
    replica: Option<Replica>,
    disk: Arc<Disk>,
    handle: StoreHandle,
    jobs: Receiver<CommitJob>,
    view: ViewReader,
    calls: ReplicaCalls,
    reporter: Reporter,
    next_tick: Nanos,
    /// After a failure, jobs that add data are refused until this time.
    refuse_until: Nanos,
}

impl Committer {
    pub(crate) fn new(
        config: ReplicaConfig,
        disk: Disk,
        view: ViewReader,
        transport: Arc<Transport>,
        reporter: Reporter,
    ) -> io::Result<Self> {
        let disk = Arc::new(disk);
        let (handle, jobs) = StoreHandle::new(disk.clone(), Feed::new(Rng::from_entropy().bits()));
        let mut committer = Self {
            config,
            replica: None,
            disk,
            calls: ReplicaCalls::new(handle.clone(), view.clone(), transport),
            handle,
            jobs,
            view,
            reporter,
            next_tick: 0,
            refuse_until: 0,
        };
        committer.load()?;
        Ok(committer)
    }

    pub(crate) fn handle(&self) -> StoreHandle {
        self.handle.clone()
    }

    fn load(&mut self) -> io::Result<()> {
        let state = self.disk.read(ReplicaState::load)?;
        let replica = Replica::new(self.config.clone(), state, Rng::from_entropy().bits());
        self.handle.publish_gauges(&replica);
        self.replica = Some(replica);
        Ok(())
    }

    pub(crate) fn run(mut self) {
        while !self.handle.is_stopping() {
            let first = self.jobs.recv_timeout(Duration::from_nanos(TICK)).ok();
            if self.replica.is_none() && clock::now() >= self.refuse_until {
                self.recover();
            }
            if self.transact(first).is_err() {
                self.recover();
            }
        }
        self.handle.set_error(None);
        // Releases those who still wait for an answer.
        self.jobs.try_iter().for_each(drop);
        drop(self.jobs);
        self.disk.close();
    }

    /// Reopening can take a while and holds up reads, so it is kept to a tenth of the time.
    fn recover(&mut self) {
        let started = clock::now();
        self.replica = None;
        if let Err(error) = self.disk.reopen().and_then(|()| self.load()) {
            self.report(StoreError::Storage(format!("cannot reopen the store: {error}")));
        }
        self.refuse_until = clock::now() + (10 * (clock::now() - started)).max(SECOND);
    }

    /// Puts the error on record for callers, and logs it unless it is a repeat.
    fn report(&self, error: StoreError) {
        let previous = self.handle.set_error(Some(error.clone()));
        if previous.as_ref() != Some(&error) {
            self.reporter.note(Note::error("storage_failed", error.to_string()));
        }
    }

    /// One transaction, of `first` and the jobs queued behind it.
    fn transact(&mut self, first: Option<CommitJob>) -> io::Result<()> {
        let Some(mut replica) = self.replica.take() else { return Ok(()) };
        let view = self.view.latest();
        // It outlives the transaction, so that on failure the cause is on record before its
        // callers wake.
        let mut batch = CommitBatch::default();
        let outcome = self.disk.clone().write(|disk| {
            let mut context = ReplicaContext { now: Stamp::now(), view: &view, disk };
            self.run_jobs(first, &mut replica, &mut context, &mut batch)?;
            if context.now.mono >= self.next_tick {
                self.next_tick = context.now.mono + TICK / 2;
                replica.tick(&mut context)?;
            }
            replica.finish(&mut context)
        });
        let committed = outcome.inspect_err(|error| {
            self.report(if is_full(error) {
                StoreError::DiskFull
            } else {
                StoreError::Storage(error.to_string())
            });
        })?;
        if batch.bytes > 0 && !batch.refused_any {
            self.handle.set_error(None);
        }
        if committed.wrote {
            self.handle.count_commit();
        }
        self.handle.publish_gauges(&replica);
        self.replica = Some(replica);
        self.act(committed.result);
        for reply in batch.replies {
            reply();
        }
        Ok(())
    }

    fn run_jobs(
        &self,
        first: Option<CommitJob>,
        replica: &mut Replica,
        context: &mut ReplicaContext,
        batch: &mut CommitBatch,
    ) -> io::Result<()> {
        let mut free_bytes = None;
        for job in first.into_iter().chain(self.jobs.try_iter()).take(BATCH_JOBS) {
            context.now = Stamp::now();
            if job.bytes > 0 {
                if context.now.mono < self.refuse_until {
                    batch.refused_any = true;
                    continue;
                }
                // A row keeps three versions, and the old row stays until the commit.
                let needed = RESERVE_BYTES + 8 * (batch.bytes + job.bytes) as u64;
                if *free_bytes.get_or_insert_with(|| self.disk.free_bytes()) < needed {
                    self.report(StoreError::DiskFull);
                    batch.refused_any = true;
                    continue;
                }
            }
            batch.bytes += job.bytes;
            batch.replies.push((job.work)(replica, context)?);
            if batch.bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(())
    }

    fn act(&self, outputs: Vec<ReplicaOutput>) {
        let mut changes = Vec::new();
        for output in outputs {
            match output {
                ReplicaOutput::Send(address, message) => self.calls.send(address, message),
                ReplicaOutput::Changed(update) => changes.push(update),
                ReplicaOutput::Note(note) => self.reporter.note(note),
            }
        }
        self.handle.feed().publish(changes);
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}
