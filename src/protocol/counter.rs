//! Bounds on the counters that peers send: generations, heartbeats, sequence numbers and times.

/// An upper bound on every counter. JSON readers that use doubles are exact up to it, and adding
/// to it cannot overflow.
pub const MAX_COUNT: u64 = 1 << 53;
/// An upper bound on how much any counter grows in a millisecond. The time in milliseconds,
/// multiplied by this, therefore exceeds every number that an earlier run can have used.
pub(crate) const COUNTS_PER_MS: u64 = 256;

/// Counters from peers must be below this. It rises with the clock: under a fixed limit, a counter
/// that a faulty peer set just below it could never move again.
pub(crate) fn ceiling(wall_ms: u64) -> u64 {
    MAX_COUNT / 2 + wall_ms * COUNTS_PER_MS
}
