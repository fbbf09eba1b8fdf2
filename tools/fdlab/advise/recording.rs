//! A detector's log, reduced to the arrivals that a policy needs.

use super::gap::GapKind;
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
    /// When it declared a death on crash evidence.
    pub crashes: Vec<Nanos>,
    /// The least that was logged, since the acks of a backlog say nothing of the link.
    pub round_trip: Option<Nanos>,
}

impl Segment {
    /// Goes by time, because a log may have these events and the acks out of order.
    pub(super) fn classify_gaps(&mut self) {
        let interval = self.timing.interval_ms * MS;
        self.reconnections.sort_unstable();
        self.crashes.sort_unstable();
        for index in 1..self.arrivals.len() {
            let before = self.arrivals[index - 1];
            let arrival = &mut self.arrivals[index];
            let has_any = |times: &[Nanos]| {
                let next = times.get(times.partition_point(|&at| at <= before.at));
                next.is_some_and(|&at| at <= arrival.at)
            };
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
}

impl Recording {
    /// How many outages it has that are not excused.
    pub(super) fn outages(&self) -> usize {
        let arrivals = self.segments.iter().flat_map(|segment| &segment.arrivals);
        arrivals.filter(|arrival| arrival.gap.is_outage() && !arrival.excused).count()
    }
}
