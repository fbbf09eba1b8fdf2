//! What the detector needs from an async runtime.

// The futures are `Send` where the runtime needs that, and no bound should ask it of the others.
#![allow(async_fn_in_trait)]

use crate::config::Config;
use std::io;
use std::os::fd::BorrowedFd;

/// A source of timers and connections.
pub trait Runtime {
    type Timer: Sleep;
    type Link: Link;

    fn timer(config: &Config) -> io::Result<Self::Timer>;

    async fn connect(peer: &'static str) -> io::Result<Self::Link>;
}

/// A timer on `CLOCK_MONOTONIC`, in nanoseconds.
pub trait Sleep {
    /// How late it can be by design.
    fn rounding(&self) -> u64 {
        0
    }

    async fn sleep_until(&self, at: u64);
}

/// The connection to the peer.
///
/// Reads go by readiness on every runtime. An ack then stays in the socket until the detector takes
/// it, so one system call tells the checker whether any is unread.
pub trait Link {
    fn socket(&self) -> BorrowedFd<'_>;

    /// Writes the whole line, and leaves the buffer for the next.
    async fn send(&self, line: &mut Vec<u8>) -> io::Result<()>;

    /// Calls `read` once the socket is readable; it gives `WouldBlock` if it emptied the socket.
    /// Other tasks must get their turn even if it never does.
    async fn when_readable(&self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()>;
}
