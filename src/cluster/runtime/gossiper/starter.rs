//! Starts timing threads on behalf of a thread that has left the real-time class.

use kvnode_support::os::bell::Bell;
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::thread;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Work for a starter's thread.
type Task = Box<dyn FnOnce() + Send>;

/// Runs tasks in the scheduling class of whoever made it. A thread that has left the real-time
/// class cannot return to it, and neither can the threads that it starts.
pub(super) struct Starter(Arc<StarterState>);

/// A plain channel would have the real-time thread spin on a sender that it has pre-empted.
struct StarterState {
    tasks: Mailbox<Task>,
    bell: Bell,
    stopping: AtomicBool,
}

impl Starter {
    pub(super) fn new() -> io::Result<Self> {
        let state =
            StarterState { tasks: Mailbox::new(4), bell: Bell::new(), stopping: false.into() };
        let state = Arc::new(state);
        let starter = Self(state.clone());
        thread::timing("starter", move || {
            while !state.stopping.load(SeqCst) {
                state.bell.wait();
                std::iter::from_fn(|| state.tasks.take()).for_each(|task| task());
            }
        })?;
        Ok(starter)
    }

    pub(super) fn run<T: Send + 'static>(
        &mut self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, result) = crossbeam_channel::bounded(1);
        self.0.tasks.post(Box::new(move || drop(sender.send(task()))), &self.0.bell);
        result.recv().map_err(io::Error::other)
    }
}

impl Drop for Starter {
    fn drop(&mut self) {
        self.0.stopping.store(true, SeqCst);
        self.0.bell.ring();
    }
}
