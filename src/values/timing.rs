//! The heartbeat interval and timeout, as one value.

use crate::millis::{Millis, ms};
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// The shortest interval or timeout.
pub const MIN_INTERVAL_MS: Millis = Millis::from_micros(100);
/// An hour.
pub const MAX_INTERVAL_MS: Millis = ms(3_600_000);
/// A day.
pub const MAX_TIMEOUT_MS: Millis = ms(86_400_000);
/// What an interval may be.
pub const INTERVALS_MS: RangeInclusive<Millis> = MIN_INTERVAL_MS..=MAX_INTERVAL_MS;
/// What a timeout may be.
pub const TIMEOUTS_MS: RangeInclusive<Millis> = MIN_INTERVAL_MS..=MAX_TIMEOUT_MS;

/// A detector's two main settings, as flags, logs and reports state them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Timing {
    /// The time between heartbeats.
    pub interval_ms: Millis,
    /// The silence that means death.
    pub timeout_ms: Millis,
}

impl Timing {
    pub const fn whole(interval_ms: u64, timeout_ms: u64) -> Self {
        Self { interval_ms: ms(interval_ms), timeout_ms: ms(timeout_ms) }
    }

    /// The usual form of the id of a run with these settings.
    pub fn run_id(self, started_ms: u64) -> String {
        format!("fd_run_{}_{}_{started_ms}", self.interval_ms, self.timeout_ms)
    }
}
