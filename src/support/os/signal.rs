//! Signals that a node obeys. A handler, not a blocked mask, so that child commands start clean.

use super::bell::Bell;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::alarm;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

static STOP: AtomicBool = AtomicBool::new(false);
static STOP_SIGNALS: AtomicU32 = AtomicU32::new(0);
static BELL: Bell = Bell::new();
/// How long the process may outlive a request to stop; 0 for no limit.
static STOP_LIMIT_S: AtomicU32 = AtomicU32::new(0);

/// What a signal asks of a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SignalRequest {
    /// SIGTERM or SIGINT.
    Stop,
    /// SIGHUP.
    Reload,
}

extern "C" fn count_and_note(signal: i32) {
    STOP_SIGNALS.fetch_add((signal != libc::SIGHUP).into(), SeqCst);
    note(signal);
}

fn note(signal: i32) {
    // A repeated signal must not put the end off.
    if signal != libc::SIGHUP && !STOP.swap(true, SeqCst) {
        match STOP_LIMIT_S.load(SeqCst) {
            0 => {}
            seconds => _ = alarm::set(seconds),
        }
    }
    BELL.ring();
}

fn noted() -> SigAction {
    SigAction::new(SigHandler::Handler(count_and_note), SaFlags::SA_RESTART, SigSet::empty())
}

extern "C" fn give_up(_: i32) {
    // SAFETY: `_exit` may be called in a signal handler.
    unsafe { libc::_exit(1) }
}

/// Ends the process with exit code 1 if it still runs this long after a request to stop, whatever
/// its threads are blocked on. If the request has come already, the time counts from now.
pub fn limit_stop(seconds: u32) {
    STOP_LIMIT_S.store(seconds, SeqCst);
    if STOP.load(SeqCst) {
        alarm::set(seconds);
    }
}

/// From now on, SIGTERM, SIGINT and SIGHUP only end a `wait`.
pub fn install() -> nix::Result<()> {
    install_for_stop()?;
    // A file-size limit should look like a full disk, not end the process.
    let ignored = SigAction::new(SigHandler::SigIgn, SaFlags::empty(), SigSet::empty());
    let overdue = SigAction::new(SigHandler::Handler(give_up), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handlers only touch atomics, set the alarm, wake a futex and exit.
    unsafe {
        sigaction(Signal::SIGHUP, &noted())?;
        sigaction(Signal::SIGALRM, &overdue)?;
        sigaction(Signal::SIGXFSZ, &ignored)?;
    }
    Ok(())
}

/// Like `install`, for SIGTERM and SIGINT alone.
pub fn install_for_stop() -> nix::Result<()> {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        // SAFETY: the handler only touches atomics, sets the alarm and wakes a futex.
        unsafe { sigaction(signal, &noted())? };
    }
    Ok(())
}

/// Makes SIGHUP end a `wait` too, unless it is ignored, as under `nohup`.
pub fn install_for_hangup() -> nix::Result<()> {
    // SAFETY: as in `install_for_stop`, and the second call only puts back what was there.
    unsafe {
        let before = sigaction(Signal::SIGHUP, &noted())?;
        if matches!(before.handler(), SigHandler::SigIgn) {
            sigaction(Signal::SIGHUP, &before)?;
        }
    }
    Ok(())
}

/// As if SIGTERM had come.
pub fn request_stop() {
    note(libc::SIGTERM);
}

pub fn is_stop_requested() -> bool {
    STOP.load(SeqCst)
}

/// Whether the user has asked a second time.
pub fn is_stop_repeated() -> bool {
    STOP_SIGNALS.load(SeqCst) > 1
}

/// Blocks until the next request.
pub fn wait() -> SignalRequest {
    BELL.wait();
    if STOP.load(SeqCst) { SignalRequest::Stop } else { SignalRequest::Reload }
}
