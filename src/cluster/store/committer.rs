//! The thread that owns the replica. Whatever is waiting goes into one transaction, and nobody
//! hears anything until it is on disk.

use crate::base::{rng::Rng, thread::lock};
use crate::cluster::node::{Gauges, Node};
use crate::cluster::protocol::envelope::PeerBody;
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::membership::TICK;
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::replication::{
    Replica, ReplicaContext, ReplicaMessage, ReplicaOutput, ReplicaState,
};
use crate::os::clock::{self, Nanos, SECOND, Stamp};
use crate::wire::client::Address;
use crossbeam_channel::{Receiver, bounded};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

pub const QUEUED_JOBS: usize = 4096;
const BATCH_JOBS: usize = 1024;
const BATCH_BYTES: usize = 8 * 1024 * 1024;
/// Left free, so that deletes still work and redb seldom meets a full disk itself.
const RESERVE_BYTES: u64 = 1024 * 1024;

/// Runs once the transaction is on disk; dropped unrun if it fails.
type Release = Box<dyn FnOnce()>;
type Work = Box<dyn FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<Release> + Send>;

pub struct Job {
    /// About how much it may add to the store.
    bytes: usize,
    work: Work,
}

impl Job {
    /// Only wakes the committer.
    pub fn nudge() -> Self {
        Self { bytes: 0, work: Box::new(|_, _| Ok(Box::new(|| ()))) }
    }
}

impl Node {
    /// Runs `work` in the next transaction, and returns its result once that is on disk.
    pub fn commit<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (sender, result) = bounded(1);
        let work: Work = Box::new(move |replica, context| {
            let result = work(replica, context)?;
            Ok(Box::new(move || drop(sender.send(result))))
        });
        self.jobs.try_send(Job { bytes, work }).map_err(|_| {
            StoreError::Unavailable("too many writes are waiting, or the node is stopping".into())
        })?;
        result.recv().map_err(|_| {
            lock(&self.disk_trouble)
                .clone()
                .unwrap_or(StoreError::Unavailable("the node is stopping".into()))
        })
    }

    fn send_data(self: &Arc<Self>, address: Address, message: ReplicaMessage) {
        let (node, call) = (self.clone(), message.call());
        let started = self.transport.spawn(address, move |transport, address| {
            let answer = transport.call(
                address,
                &node.envelope(None, PeerBody::Data(message)),
                Duration::from_secs(5),
            );
            let ours = |cluster| node.view().cluster == cluster;
            let _ = match answer
                .ok()
                .filter(|answer| ours(answer.from.cluster))
                .map(|answer| (answer.from.uid, answer.body))
            {
                Some((from, Some(PeerBody::Data(reply)))) => node
                    .commit(reply.bytes(), move |replica, context| {
                        replica.receive(context, from, reply).map(drop)
                    }),
                _ => node.commit(0, move |replica, context| {
                    replica.unanswered(context.now.mono, call);
                    Ok(())
                }),
            };
        });
        self.metrics.calls_dropped.fetch_add((!started).into(), Relaxed);
    }
}

pub struct Committer {
    node: Arc<Node>,
    /// `None` after a failure, until the store opens again.
    replica: Option<Replica>,
    next_tick: Nanos,
    /// After a failure, nothing is added until then.
    cautious_until: Nanos,
}

impl Committer {
    pub fn new(node: Arc<Node>) -> io::Result<Self> {
        let mut committer = Self { node, replica: None, next_tick: 0, cautious_until: 0 };
        committer.load()?;
        Ok(committer)
    }

    fn load(&mut self) -> io::Result<()> {
        let (config, state) =
            (self.node.config.replication.clone(), self.node.disk.read(ReplicaState::load)?);
        let replica = self.replica.insert(Replica::new(config, state, Rng::from_entropy().bits()));
        *lock(&self.node.gauges) = Gauges::of(replica);
        Ok(())
    }

    pub fn run(mut self, jobs: Receiver<Job>) {
        while !self.node.stopping.load(SeqCst) {
            let first = jobs.recv_timeout(Duration::from_nanos(TICK)).ok();
            if self.replica.is_none() && clock::now() >= self.cautious_until {
                self.recover();
            }
            if self.transact(first.into_iter().chain(jobs.try_iter())).is_err() {
                self.recover();
            }
        }
        *lock(&self.node.disk_trouble) = None;
        // Releases those who still wait for an answer.
        jobs.try_iter().for_each(drop);
        drop(jobs);
        self.node.disk.close();
    }

    /// Reopening can take a while and holds up reads, so it is kept to a tenth of the time.
    fn recover(&mut self) {
        let started = clock::now();
        self.replica = None;
        if let Err(error) = self.node.disk.reopen().and_then(|()| self.load()) {
            self.report(StoreError::Storage(format!("cannot reopen the store: {error}")));
        }
        self.cautious_until = clock::now() + (10 * (clock::now() - started)).max(SECOND);
    }

    fn report(&self, trouble: StoreError) {
        if lock(&self.node.disk_trouble).replace(trouble.clone()).as_ref() != Some(&trouble) {
            self.node.note(Note::error("storage_failed", trouble.to_string()));
        }
    }

    fn transact(&mut self, jobs: impl Iterator<Item = Job>) -> io::Result<()> {
        let Some(mut replica) = self.replica.take() else { return Ok(()) };
        let (node, view, mut bytes) = (self.node.clone(), self.node.view(), 0);
        // Outside the transaction, so that on failure the cause is on record before anyone is told.
        let (mut releases, mut turned_away) = (Vec::new(), false);
        let outcome = node.disk.write(|disk| {
            let (mut context, mut free) =
                (ReplicaContext { now: Stamp::now(), view: &view, disk }, None);
            for job in jobs.take(BATCH_JOBS) {
                context.now = Stamp::now();
                // A row keeps three versions, and the old row stays until the commit.
                let needed = RESERVE_BYTES + 8 * (bytes + job.bytes) as u64;
                if job.bytes > 0 && context.now.mono < self.cautious_until {
                    turned_away = true;
                    continue;
                } else if job.bytes > 0
                    && *free.get_or_insert_with(|| node.disk.free_bytes()) < needed
                {
                    self.report(StoreError::DiskFull);
                    turned_away = true;
                    continue;
                }
                bytes += job.bytes;
                releases.push((job.work)(&mut replica, &mut context)?);
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
            if context.now.mono >= self.next_tick {
                self.next_tick = context.now.mono + TICK / 2;
                replica.tick(&mut context)?;
            }
            replica.finish(&mut context)
        });
        let (outputs, written) = outcome.inspect_err(|error| {
            self.report(if is_full(error) {
                StoreError::DiskFull
            } else {
                StoreError::Storage(error.to_string())
            });
        })?;
        if bytes > 0 && !turned_away {
            *lock(&node.disk_trouble) = None;
        }
        node.metrics.commits.fetch_add(written.into(), Relaxed);
        *lock(&node.gauges) = Gauges::of(&replica);
        self.replica = Some(replica);

        let mut changes = Vec::new();
        for output in outputs {
            match output {
                ReplicaOutput::Send(address, message) => node.send_data(address, message),
                ReplicaOutput::Changed(update) => changes.push(update),
                ReplicaOutput::Note(note) => node.note(note),
            }
        }
        node.feed.publish(changes);
        releases.into_iter().for_each(|release| release());
        Ok(())
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}
