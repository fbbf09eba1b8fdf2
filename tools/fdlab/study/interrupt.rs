//! Long work that Ctrl-C cuts short, so that the command can still report what is done.

use crossbeam_channel::bounded;
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::signal;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::Builder;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Once this is so, work should start nothing new.
pub(crate) fn is_interrupted() -> bool {
    INTERRUPTED.load(SeqCst)
}

/// Returns when `work` does, or at once on SIGINT, SIGTERM or SIGHUP. Interrupted work goes on in its thread
/// until the process exits, which ends its nodes too.
pub(crate) fn run(work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    signal::install_for_stop().and(signal::install_for_hangup()).context("cannot catch Ctrl-C")?;
    let (finished, outcome) = bounded(2);
    let stopped = finished.clone();
    let watch = move || {
        signal::wait();
        INTERRUPTED.store(true, SeqCst);
        let _ = stopped.send(Ok(Ok(())));
    };
    let guarded = move || {
        let _ = finished.send(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)));
    };
    let started = Builder::new().spawn(watch).and_then(|_| Builder::new().spawn(guarded));
    started.context("cannot start a thread; raise the limit (ulimit -u)")?;
    outcome.recv().context("the work")?.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
