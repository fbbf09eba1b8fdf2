//! What every format of trace comes down to.

use crate::advise::recording::Transport;

/// One answered ping, or one heartbeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Reply {
    /// Nanoseconds from any origin; 0 in a run without times.
    pub arrived: i64,
    pub seq: Option<u32>,
    pub round_trip_ms: Option<f32>,
}

/// A longer round trip is damage, and would overflow a sum.
pub(super) const LONGEST_ROUND_TRIP_MS: f64 = 86_400_000.0;
/// Any two times within this many nanoseconds of zero can be subtracted. It is the year 2115.
pub(super) const LATEST_TIME: i64 = 4_600_000_000_000_000_000;

impl Reply {
    pub(super) fn round_trip(self) -> i64 {
        (f64::from(self.round_trip_ms.unwrap_or(0.0)) * 1000.0).round() as i64 * 1000
    }

    /// The arrival itself, if the round trip is unknown.
    pub(super) fn sent(self) -> i64 {
        self.arrived - self.round_trip()
    }
}

/// The replies to one run of the recording program, in the order in which it wrote them.
#[derive(Debug, Default)]
pub(super) struct Run {
    pub replies: Vec<Reply>,
    pub has_times: bool,
    /// How many pings its summary counts.
    pub pings: Option<u64>,
    /// The mean time between them, in nanoseconds, as its summary shows it.
    pub summary_interval: Option<f64>,
}

/// One peer's replies in one file.
#[derive(Debug)]
pub(super) struct Trace {
    /// How it was read, in words.
    pub format: String,
    pub peer: Option<String>,
    pub transport: Transport,
    pub runs: Vec<Run>,
    /// How many pings it shows to be lost after the last reply, or in a table before the first.
    pub lost_at_end: u64,
}
