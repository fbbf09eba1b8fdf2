//! The two clocks of the log.

use nix::time::{ClockId, clock_gettime};
use serde::{Serialize, Serializer};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub const US: u64 = 1_000;
pub const MS: u64 = 1_000_000;

/// A span in milliseconds. A whole number of them is logged without a fraction.
#[derive(Clone, Copy)]
pub struct Millis(pub f64);

impl Millis {
    pub fn nanos(self) -> u64 {
        (self.0 * MS as f64).round() as u64
    }
}

impl Serialize for Millis {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if self.0.fract() == 0.0 {
            out.serialize_u64(self.0 as u64)
        } else {
            out.serialize_f64(self.0)
        }
    }
}

/// `CLOCK_MONOTONIC`, in nanoseconds.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Duration::from(time).as_nanos() as u64
}

/// `CLOCK_REALTIME`, in nanoseconds.
pub fn wall() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}

pub fn wall_ms() -> u64 {
    wall() / MS
}

/// One moment as `Instant` counts it and as the log does.
pub struct Epoch {
    mono: u64,
    instant: Instant,
}

impl Epoch {
    /// The tightest of a few readings, since its error is added to every sleep.
    pub fn measure() -> Self {
        // In this order, a converted time can be nanoseconds late but never early.
        let readings = (0..4).map(|_| Self { mono: now(), instant: Instant::now() });
        let later = now() + 1000 * MS;
        readings.min_by_key(|epoch| epoch.instant(later)).expect("there are readings")
    }

    pub fn instant(&self, mono: u64) -> Instant {
        self.instant + Duration::from_nanos(mono.saturating_sub(self.mono))
    }
}
