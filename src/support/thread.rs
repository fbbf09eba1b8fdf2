//! The kinds of thread: timing threads, which may be real-time, and background threads, which
//! must not get in their way.

use crate::os::sched;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle, Scope};

/// Address space, not memory: only the pages that a thread touches count.
const SMALL_STACK: usize = if cfg!(debug_assertions) { 1024 * 1024 } else { 256 * 1024 };

/// Starts a thread that keeps the scheduling class of its parent and wakes as exactly as it can.
pub fn timing<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).stack_size(SMALL_STACK).spawn(keeping_time(work))
}

/// The same in a scope, which waits for it.
pub fn timing_in<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() + Send + 'scope,
) -> io::Result<()> {
    let builder = Builder::new().name(name.into()).stack_size(SMALL_STACK);
    builder.spawn_scoped(scope, keeping_time(work)).map(drop)
}

fn keeping_time<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    move || {
        sched::keep_time();
        work()
    }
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

/// How soon a thread that takes verdicts should run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// When the scheduler gets to it, outside the real-time class.
    Background,
    /// As soon as the timing threads are done, and ahead of ordinary work.
    Prompt,
}

/// Starts a thread that takes verdicts. It may block, and never delays a timing thread.
pub fn consumer(
    name: &str,
    delivery: Delivery,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    match delivery {
        Delivery::Background => background(name, work),
        Delivery::Prompt => Builder::new().name(name.into()).spawn(move || {
            sched::follow_timing_threads();
            work();
        }),
    }
}

/// Waits for the thread to end, but no longer than until `deadline`.
pub fn join_by(thread: JoinHandle<()>, deadline: std::time::Instant) {
    while !thread.is_finished() {
        if std::time::Instant::now() >= deadline {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    let _ = thread.join();
}

/// Locks a mutex even if a thread panicked while holding it: one connection's failure must not
/// spread to the rest.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
