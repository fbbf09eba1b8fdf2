//! The monotonic and wall clocks.

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// A point on `CLOCK_MONOTONIC`, or a span, in nanoseconds.
pub type Nanos = u64;

/// A microsecond.
pub const US: Nanos = 1_000;
/// A millisecond.
pub const MS: Nanos = 1_000_000;
/// A second.
pub const SECOND: Nanos = 1_000_000_000;

fn read(clock: ClockId) -> Nanos {
    nanos(clock_gettime(clock).expect("Linux always has this clock"))
}

pub(super) fn nanos(time: TimeSpec) -> Nanos {
    time.tv_sec().max(0) as u64 * SECOND + time.tv_nsec() as u64
}

/// The monotonic time, which every process on the machine shares.
pub fn now() -> Nanos {
    read(ClockId::CLOCK_MONOTONIC)
}

/// Nanoseconds since the Unix epoch.
pub fn wall() -> Nanos {
    read(ClockId::CLOCK_REALTIME)
}

/// Milliseconds since the Unix epoch.
pub fn wall_ms() -> u64 {
    wall() / MS
}

/// A duration as a span, capped at ten years so that sums of spans cannot overflow.
pub(crate) fn span(duration: Duration) -> Nanos {
    duration.min(Duration::from_secs(10 * 365 * 86_400)).as_nanos() as Nanos
}

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// For measuring spans.
    pub mono: Nanos,
    /// Milliseconds since the Unix epoch, for logs.
    pub wall_ms: u64,
}

impl Stamp {
    /// Reads both clocks.
    pub fn now() -> Self {
        Self { mono: now(), wall_ms: wall_ms() }
    }
}

/// Sleeps until an absolute time, so that repeated sleeps do not drift.
pub fn sleep_until(deadline: Nanos) {
    let bell = super::bell::Bell::new();
    bell.wait_until(deadline);
}

/// Stays on the CPU until an absolute time, or until `go_on` is false.
pub(crate) fn spin_until(deadline: Nanos, go_on: impl Fn() -> bool) {
    // A real-time thread must let its equals run: one may be about to read the very ack that is
    // awaited. Any other thread would lose the CPU for milliseconds by yielding.
    let must_yield = now() < deadline && super::sched::is_realtime();
    while now() < deadline && go_on() {
        if must_yield { std::thread::yield_now() } else { std::hint::spin_loop() }
    }
}
