//! Points and spans of time. Reading a clock is for `kvnode_support::os::clock`.

use std::time::Duration;

/// A point on `CLOCK_MONOTONIC`, or a span, in nanoseconds.
pub type Nanos = u64;

/// A microsecond.
pub const US: Nanos = 1_000;

/// A millisecond.
pub const MS: Nanos = 1_000_000;

/// A second.
pub const SECOND: Nanos = 1_000_000_000;

/// A duration as a span, capped at ten years so that sums of spans cannot overflow.
pub fn span(duration: Duration) -> Nanos {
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
