//! Starts timing threads on behalf of a thread that has left the real-time class.

use crate::base::thread;
use std::io;
use std::sync::mpsc;

/// Work for a starter's thread.
type Task = Box<dyn FnOnce() + Send>;

/// Runs tasks in the scheduling class of whoever made it. A thread that has left the real-time
/// class cannot return to it, and neither can the threads that it starts.
pub(super) struct Starter(mpsc::Sender<Task>);

impl Starter {
    pub(super) fn new() -> io::Result<Self> {
        let (sender, tasks) = mpsc::channel::<Task>();
        thread::timing("starter", move || tasks.into_iter().for_each(|task| task()))?;
        Ok(Self(sender))
    }

    pub(super) fn run<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, result) = mpsc::channel();
        let _ = self.0.send(Box::new(move || drop(sender.send(task()))));
        result.recv().map_err(io::Error::other)
    }
}
