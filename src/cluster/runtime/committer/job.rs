//! A caller's work on the replica, on its way through the committer's queue and back.

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use kvnode_protocol::error::StoreError;
use kvnode_protocol::replication::{Replica, ReplicaContext};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// A job's work and its answer, with their types hidden.
trait Task: Send {
    fn run(&mut self, replica: &mut Replica, context: &mut ReplicaContext) -> io::Result<()>;

    fn answer(self: Box<Self>, outcome: Result<(), StoreError>);
}

/// Work that returns a `T`, which is kept until the transaction is on disk.
struct TypedTask<F, T> {
    work: Option<F>,
    result: Option<T>,
    answer: Sender<Result<T, StoreError>>,
}

impl<F, T> Task for TypedTask<F, T>
where
    F: FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send,
    T: Send,
{
    fn run(&mut self, replica: &mut Replica, context: &mut ReplicaContext) -> io::Result<()> {
        self.result = self.work.take().map(|work| work(replica, context)).transpose()?;
        Ok(())
    }

    fn answer(self: Box<Self>, outcome: Result<(), StoreError>) {
        let Self { result, answer, .. } = *self;
        if let Some(result) = outcome.map(|()| result).transpose() {
            let _ = answer.send(result);
        }
    }
}

/// One item in the committer's queue.
pub(super) struct CommitJob {
    /// About how much it may add to the store.
    pub bytes: usize,
    /// Set by whichever is first: the committer to run it, or the caller to give it up.
    claimed: Arc<AtomicBool>,
    task: Box<dyn Task>,
}

/// The caller's end of a job.
pub(super) struct Receipt<T> {
    claimed: Arc<AtomicBool>,
    answer: Receiver<Result<T, StoreError>>,
}

impl CommitJob {
    pub(super) fn new<T: Send + 'static>(
        bytes: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send + 'static,
    ) -> (Self, Receipt<T>) {
        let (sender, answer) = bounded(1);
        let claimed = Arc::new(AtomicBool::new(false));
        let task = Box::new(TypedTask { work: Some(work), result: None, answer: sender });
        (Self { bytes, claimed: claimed.clone(), task }, Receipt { claimed, answer })
    }

    /// Does nothing if the caller has given up.
    pub(super) fn run(
        &mut self,
        replica: &mut Replica,
        context: &mut ReplicaContext,
    ) -> io::Result<()> {
        if self.claimed.swap(true, SeqCst) { Ok(()) } else { self.task.run(replica, context) }
    }

    /// Wakes the caller. Success may be claimed only once the transaction is on disk.
    pub(super) fn answer(self, outcome: Result<(), StoreError>) {
        self.task.answer(outcome);
    }
}

impl<T> Receipt<T> {
    pub(super) fn wait(self, timeout: Duration) -> Result<T, StoreError> {
        let why = match self.answer.recv_timeout(timeout) {
            Ok(answer) => return answer,
            Err(RecvTimeoutError::Timeout) => {
                format!("the disk did not answer within {} s", timeout.as_secs_f32())
            }
            Err(RecvTimeoutError::Disconnected) => "the node is stopping".into(),
        };
        Err(if self.claimed.swap(true, SeqCst) {
            StoreError::OutcomeUnknown(format!("outcome unknown: {why}"))
        } else {
            StoreError::Unavailable(format!("not written: {why}"))
        })
    }
}
