//! A detector's log, reduced to the arrivals that a policy needs.

use super::gap::GapKind;
use super::holes::{DropReport, SkippedAcks};
use crate::model::node_settings::NodeSettings;
use crate::render::number::duration;
use kvnode::internal::base::timing::Timing;
use kvnode::internal::detect::Stall;
use kvnode::internal::os::clock::{MS, Nanos};

/// One ack in a detector's log. Within a segment, their times never decrease.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AckArrival {
    /// Since the start of its segment.
    pub at: Nanos,
    /// The sender's interval number, counted from the segment's first.
    pub slot: u32,
    /// The slot is the ping's own `seq`, not a guess from the time.
    pub numbered: bool,
    /// The silence before it was injected, is a hole in the log, or followed a crash.
    pub excused: bool,
    pub gap: GapKind,
}

/// A part of a log in which the detector neither restarted nor changed its timing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub timing: Timing,
    pub arrivals: Vec<AckArrival>,
    /// When the detector itself did not run.
    pub stalls: Vec<Stall>,
    /// The last event of any kind.
    pub end: Nanos,
    /// When the detector connected again.
    pub reconnections: Vec<Nanos>,
    /// When it declared a death.
    pub deaths: Vec<Nanos>,
    /// When it declared one on crash evidence.
    pub crashes: Vec<Nanos>,
    /// The least that was logged, since the acks of a backlog say nothing of the link.
    pub round_trip: Option<Nanos>,
    pub drop_reports: Vec<DropReport>,
    pub skips: Vec<SkippedAcks>,
}

impl Segment {
    /// Goes by time, because a log may have these events and the acks out of order.
    pub(super) fn classify_gaps(&mut self) {
        let interval = self.timing.interval_ms * MS;
        self.reconnections.sort_unstable();
        self.crashes.sort_unstable();
        self.deaths.sort_unstable();
        for index in 1..self.arrivals.len() {
            let before = self.arrivals[index - 1];
            let arrival = &mut self.arrivals[index];
            let has_any = |times: &[Nanos]| Self::has_any(times, before.at, arrival.at);
            let gap = arrival.at - before.at;
            if has_any(&self.crashes) {
                arrival.gap = GapKind::Crash;
                arrival.excused = true;
            } else if has_any(&self.reconnections) {
                arrival.gap = GapKind::of_reconnection(gap, interval);
            } else if arrival.numbered && arrival.slot.checked_sub(before.slot) == Some(1) {
                arrival.gap = GapKind::of_delay(gap, interval);
            }
        }
    }

    /// Whether any of the sorted times lies in the gap between two acks.
    pub(super) fn has_any(times: &[Nanos], after: Nanos, until: Nanos) -> bool {
        times.get(times.partition_point(|&at| at <= after)).is_some_and(|&at| at <= until)
    }

    /// The longest that an ack was held up, as far as the gaps alone show it. A lost ack also leaves a
    /// gap, but a held one is the next in number, or has others queued behind it.
    pub(super) fn longest_hold(&self) -> Nanos {
        let interval = self.timing.interval_ms * MS;
        let hold = |three: &[AckArrival]| {
            let [before, ack, after] = *three else { return 0 };
            let slots = match ack.numbered {
                _ if ack.excused => return 0,
                true => u64::from(ack.slot.saturating_sub(before.slot)),
                false if after.at - ack.at < interval / 2 => 1,
                false => return 0,
            };
            (ack.at - before.at).saturating_sub(slots.saturating_mul(interval))
        };
        self.arrivals.windows(3).map(hold).max().unwrap_or(0)
    }

    pub(super) fn ends_in_crash(&self) -> bool {
        self.crashes.last().zip(self.arrivals.last()).is_some_and(|(&crash, ack)| crash > ack.at)
    }
}

/// What one detector heard from one peer, in the order of the log.
#[derive(Debug, Default)]
pub(crate) struct Recording {
    pub segments: Vec<Segment>,
    pub logged_deaths: u64,
    /// Those of them that rest on crash evidence.
    pub logged_crashes: u64,
    /// Some of it is by a detector that did not try fresh connections while an ack was overdue.
    pub lacks_redial: bool,
    /// It ends in a death that no injected fault or crash explains.
    pub ends_dead: bool,
    /// Half the mean round trip: how stale an ack is when it arrives.
    pub one_way_ms: f64,
    /// No ack was longer on its way than this.
    pub longest_round_trip_ms: f64,
    /// The recorder's longest, if it states any.
    pub check_interval_ms: Option<f64>,
    /// The recorder's longest, apart from injected ones.
    pub longest_stall_ms: f64,
    /// The gaps that dropped log lines explain.
    pub holes: Vec<Nanos>,
}

impl Recording {
    /// How long after a deadline the check may come. One that is to wake at the deadline also has its
    /// ticks, and is allowed as long for a late wake.
    pub(super) fn latest_check_ms(&self) -> f64 {
        self.check_interval_ms.unwrap_or(NodeSettings::default().check_interval_ms())
            + self.longest_stall_ms
    }

    pub(super) fn describe_worst_case(&self) -> String {
        format!(
            "The worst case allows {} for the last ack on its way, which is the log's longest round trip, and \
             {} for the check. It holds while the link and the machine are no worse than in the log.",
            duration(self.longest_round_trip_ms),
            duration(self.latest_check_ms())
        )
    }

    /// How many outages it has that are not excused.
    pub(super) fn outages(&self) -> usize {
        let arrivals = self.segments.iter().flat_map(|segment| &segment.arrivals);
        arrivals.filter(|arrival| arrival.gap.is_outage() && !arrival.excused).count()
    }
}
