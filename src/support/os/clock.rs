//! The monotonic and wall clocks.

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};
use std::time::Duration;

pub use kvnode_values::time::{MS, Nanos, SECOND, Stamp, US, span};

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

/// Reads both clocks.
pub fn stamp() -> Stamp {
    Stamp { mono: now(), wall_ms: wall_ms() }
}

/// Sleeps until an absolute time, so that repeated sleeps do not drift.
pub fn sleep_until(deadline: Nanos) {
    let bell = super::bell::Bell::new();
    bell.wait_until(deadline);
}

/// Stays on the CPU until an absolute time, or until `go_on` is false.
pub fn spin_until(deadline: Nanos, go_on: impl Fn() -> bool) {
    // A real-time thread must let its equals run: one may be about to read the very ack that is
    // awaited. Any other thread would lose the CPU for milliseconds by yielding.
    let must_yield = now() < deadline && super::sched::is_realtime();
    while now() < deadline && go_on() {
        if must_yield { std::thread::yield_now() } else { std::hint::spin_loop() }
    }
}

/// The plainest sleep that Linux has, as a yardstick for all others.
pub fn nanosleep_until(deadline: Nanos) {
    let (absolute, deadline) =
        (ClockNanosleepFlags::TIMER_ABSTIME, Duration::from_nanos(deadline).into());
    while clock_nanosleep(ClockId::CLOCK_MONOTONIC, absolute, &deadline).is_err() {}
}
