//! Signals that a node obeys. A handler, not a blocked mask, so that child commands start clean.

use super::bell::Bell;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

static STOP: AtomicBool = AtomicBool::new(false);
static BELL: Bell = Bell::new();

/// What a signal asks of a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SignalRequest {
    /// SIGTERM or SIGINT.
    Stop,
    /// SIGHUP.
    ReopenLog,
}

extern "C" fn note(signal: i32) {
    if signal != libc::SIGHUP {
        STOP.store(true, SeqCst);
    }
    BELL.ring();
}

/// From now on, SIGTERM, SIGINT and SIGHUP only end a `wait`.
pub fn install() -> nix::Result<()> {
    let noted = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    // A file-size limit should look like a full disk, not end the process.
    let ignored = SigAction::new(SigHandler::SigIgn, SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler only touches atomics and wakes a futex.
    unsafe {
        for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP] {
            sigaction(signal, &noted)?;
        }
        sigaction(Signal::SIGXFSZ, &ignored)?;
    }
    Ok(())
}

/// As if SIGTERM had come.
#[cfg(feature = "cluster")]
pub(crate) fn request_stop() {
    note(libc::SIGTERM);
}

/// Blocks until the next request.
pub fn wait() -> SignalRequest {
    BELL.wait();
    if STOP.load(SeqCst) { SignalRequest::Stop } else { SignalRequest::ReopenLog }
}
