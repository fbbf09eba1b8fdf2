//! What every format of trace comes down to.

use crate::recording::Transport;
use kvnode_support::os::clock;

/// In nanoseconds, as all times of a trace are.
pub(super) const SECOND: i64 = clock::SECOND as i64;
/// A longer round trip is damage, and would overflow a sum.
pub(super) const LONGEST_ROUND_TRIP_MS: f64 = 86_400_000.0;
/// Any two times within this many nanoseconds of zero can be subtracted. It is the year 2115.
pub(super) const LATEST_TIME: i64 = 4_600_000_000_000_000_000;

/// One answered ping, or one heartbeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Reply {
    /// Nanoseconds from any origin; 0 in a run without times.
    pub arrived: i64,
    pub seq: Option<u32>,
    pub round_trip_ms: Option<f32>,
}

impl Reply {
    pub(super) fn round_trip(self) -> i64 {
        (f64::from(self.round_trip_ms.unwrap_or(0.0)) * 1000.0).round() as i64 * 1000
    }

    /// The arrival itself, if the round trip is unknown.
    pub(super) fn sent(self) -> i64 {
        self.arrived - self.round_trip()
    }
}

/// `None` for a figure that no round trip has.
pub(super) fn round_trip_ms(ms: f64) -> Option<f32> {
    (0.0..=LONGEST_ROUND_TRIP_MS).contains(&ms).then_some(ms as f32)
}

/// A float holds seconds since 1970 to a quarter of a microsecond, and recorders write none finer
/// than one.
pub(super) fn from_seconds(seconds: f64) -> Option<i64> {
    let micros = (seconds * 1e6).round();
    (0.0..LATEST_TIME as f64 / 1000.0).contains(&micros).then(|| micros as i64 * 1000)
}

/// The pings without a reply at one end of a run. Those between two replies need no record.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LostPings {
    pub count: u64,
    /// The time of the outermost, if the trace gives it.
    pub at: Option<i64>,
    /// Nothing says that they were lost, so their replies may still have been on their way.
    pub may_be_late: bool,
}

/// What a program says when it stops, which proves that it sent no more.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Summary {
    pub pings: Option<u64>,
    /// From its first ping to its last.
    pub span: Option<i64>,
}

/// One run of the recording program.
#[derive(Debug, Default)]
pub(super) struct Run {
    /// In the order in which it wrote them.
    pub replies: Vec<Reply>,
    pub has_times: bool,
    /// In a run without replies, these are all of its pings.
    pub lost_before: LostPings,
    pub lost_after: LostPings,
    /// The gaps in which it may have sent more slowly, each by the count of the replies before it.
    pub slowed_gaps: Vec<usize>,
    pub summary: Option<Summary>,
    /// By a time on a line of its own, such as `date` prints in a loop.
    pub started_at: Option<i64>,
    /// The recorder was busy with another peer since the run before.
    pub follows_other_peer: bool,
}

impl Run {
    pub(super) fn with_times() -> Self {
        Self { has_times: true, ..Default::default() }
    }

    pub(super) fn add_reply(&mut self, reply: Reply) {
        self.replies.push(reply);
        self.lost_after = LostPings::default();
    }

    /// For a line that may lack the time which the run's first reply had.
    pub(super) fn add_line(
        &mut self,
        at: Option<i64>,
        seq: u32,
        round_trip_ms: Option<f32>,
    ) -> Result<(), String> {
        if self.replies.is_empty() {
            self.has_times = at.is_some();
        }
        let arrived = if self.has_times { at.ok_or("its time cannot be read")? } else { 0 };
        self.add_reply(Reply { arrived, seq: Some(seq), round_trip_ms });
        Ok(())
    }

    /// The losses since the last reply, or since the start.
    pub(super) fn latest_losses(&mut self) -> &mut LostPings {
        if self.replies.is_empty() { &mut self.lost_before } else { &mut self.lost_after }
    }

    pub(super) fn add_losses(&mut self, count: u64, at: Option<i64>) {
        let lost = self.latest_losses();
        lost.count = lost.count.saturating_add(count);
        if self.replies.is_empty() {
            self.lost_before.at = self.lost_before.at.or(at);
        }
        self.lost_after.at = at.or(self.lost_after.at);
    }

    pub(super) fn mark_slowed(&mut self) {
        if self.slowed_gaps.last() != Some(&self.replies.len()) {
            self.slowed_gaps.push(self.replies.len());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.replies.is_empty() && self.lost_before.count == 0
    }
}

/// How a recording program behaves.
#[derive(Clone, Copy, Debug)]
pub(super) struct Recorder {
    pub transport: Transport,
    /// It numbers each ping that it tries to send. In a table, numbers may only count rows.
    pub counts_pings: bool,
    /// For a program whose interval cannot be set.
    pub fixed_interval: Option<i64>,
    /// The longest that one lost ping can take, where that is more than an interval.
    pub slowest_loss: i64,
}

impl Recorder {
    /// It sends numbered datagrams at a steady pace, whatever becomes of them.
    pub(super) const STEADY: Self = Self {
        transport: Transport::Datagrams,
        counts_pings: true,
        fixed_interval: None,
        slowest_loss: 0,
    };
}

/// One peer's replies in one file.
#[derive(Debug)]
pub struct Trace {
    /// How it was read, in words.
    pub(super) format: String,
    pub peer: Option<String>,
    pub(super) recorder: Recorder,
    pub(super) runs: Vec<Run>,
}

impl Trace {
    pub(super) fn replies(&self) -> impl Iterator<Item = &Reply> {
        self.runs.iter().flat_map(|run| &run.replies)
    }
}
