//! Scoped threads that fail with an error, and not a panic, when the machine has none to give.

use std::io;
use std::thread::{Builder, Scope, ScopedJoinHandle};

pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> io::Result<ScopedJoinHandle<'scope, T>> {
    Builder::new().spawn_scoped(scope, work).map_err(|error| {
        let why = format!("cannot start a thread: {error}; raise the limit (ulimit -u)");
        io::Error::new(error.kind(), why)
    })
}

/// What the thread returned. Its panic goes on here.
pub fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs `work` for each item at once, and returns the results in order.
pub fn each<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> io::Result<Vec<T>> {
    let work = &work;
    std::thread::scope(|scope| {
        let started = items.into_iter().map(|item| spawn(scope, move || work(item)));
        Ok(started.collect::<io::Result<Vec<_>>>()?.into_iter().map(join).collect())
    })
}
