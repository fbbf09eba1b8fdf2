//! The two kinds of thread: those that keep time, and those that must not get in their way.

use crate::os::sched;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};

/// Address space, not memory: only the pages that a thread touches count.
const SMALL_STACK: usize = if cfg!(debug_assertions) { 1024 * 1024 } else { 256 * 1024 };

/// Starts a thread that keeps the scheduling class of its parent and wakes as exactly as it can.
pub fn timing<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).stack_size(SMALL_STACK).spawn(move || {
        sched::keep_time();
        work()
    })
}

/// Starts a thread outside the real-time class.
pub fn background<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).spawn(move || {
        sched::leave_realtime();
        work()
    })
}

/// Locks a mutex even if a thread panicked while holding it: one connection's failure must not
/// spread to the rest.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Work for a starter's thread.
type Task = Box<dyn FnOnce() + Send>;

/// Runs tasks in the scheduling class of whoever made it. A thread that has left the real-time
/// class cannot return to it, and neither can the threads that it starts.
pub struct Starter(std::sync::mpsc::Sender<Task>);

impl Starter {
    pub fn new() -> io::Result<Self> {
        let (sender, tasks) = std::sync::mpsc::channel::<Task>();
        timing("starter", move || tasks.into_iter().for_each(|task| task()))?;
        Ok(Self(sender))
    }

    pub fn run<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, result) = std::sync::mpsc::channel();
        let _ = self.0.send(Box::new(move || drop(sender.send(task()))));
        result.recv().map_err(io::Error::other)
    }
}
