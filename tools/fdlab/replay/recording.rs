//! A detector's log or a trace, reduced to the arrivals that a policy needs.

use super::gap::GapKind;
use super::holes::{DropReport, SkippedAcks};
use fdlab_model::node_settings::NodeSettings;
use fdlab_model::number::duration;
use kvnode_detector::detect::CheckMode;
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::stall::Stall;
use kvnode_values::timing::Timing;

/// One ack in a detector's log. Within a segment, their times never decrease.
#[derive(Clone, Copy, Debug, Default)]
pub struct AckArrival {
    /// Since the start of its segment.
    pub at: Nanos,
    /// The sender's interval number, counted from the segment's first.
    pub slot: u32,
    /// The slot is the ping's own `seq`, not a guess from the time.
    pub numbered: bool,
    /// The silence before it was injected, is a hole in the log, or followed a crash.
    pub excused: bool,
    /// None came: the recording begins or ends in a silence, and this is the soonest that one could have.
    pub is_assumed: bool,
    pub gap: GapKind,
    pub round_trip_ms: Option<f32>,
}

/// A part of a log in which the detector neither restarted nor changed its timing.
#[derive(Clone, Debug, Default)]
pub struct Segment {
    pub timing: Timing,
    /// A trace's true interval, which `timing` has only to the millisecond.
    pub measured_interval: Option<Nanos>,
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
    pub(super) fn interval(&self) -> Nanos {
        self.measured_interval.unwrap_or(self.timing.interval_ms.nanos())
    }

    /// The share by which a flag may differ from its interval. A log's own statement is exact.
    pub fn interval_slack(&self) -> f64 {
        if self.measured_interval.is_some() { SAME_INTERVAL } else { 0.0 }
    }

    /// Goes by time, because a log may have these events and the acks out of order.
    pub(super) fn classify_gaps(&mut self) {
        let interval = self.interval();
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

    /// For a trace, which knows nothing of connections. What it lost, TCP would have held.
    pub(super) fn classify_losses(&mut self) {
        let interval = self.interval();
        let (mut before, mut highest_slot) = (0, self.arrivals[0].slot);
        for index in 0..self.arrivals.len() {
            let next_slot = self.arrivals.get(index + 1).map_or(u32::MAX, |next| next.slot);
            let arrival = &mut self.arrivals[index];
            // Without numbers, one that was only late shows itself by the next coming early.
            let follows_loss = arrival.slot > highest_slot.saturating_add(1)
                && (arrival.numbered || next_slot > highest_slot.saturating_add(2));
            arrival.gap = match follows_loss {
                true => GapKind::Held,
                false => GapKind::of_delay(arrival.at - before, interval),
            };
            before = arrival.at;
            highest_slot = highest_slot.max(arrival.slot);
        }
    }

    /// The time and the slots from one heartbeat to the next, with so long a silence added.
    fn step_with(&self, silence: Nanos) -> (Nanos, u32) {
        let gap = silence + self.interval();
        (gap, (gap / self.interval().max(1)).min(1 << 30) as u32)
    }

    pub(super) fn begin_with_silence(&mut self, silence: Nanos) {
        let (gap, slots) = self.step_with(silence);
        let assumed = AckArrival { is_assumed: true, round_trip_ms: None, ..self.arrivals[0] };
        for arrival in &mut self.arrivals {
            arrival.at += gap;
            arrival.slot = arrival.slot.saturating_add(slots);
        }
        self.arrivals[0].gap = GapKind::Held;
        self.arrivals.insert(0, assumed);
        self.end += gap;
    }

    pub(super) fn end_with_silence(&mut self, silence: Nanos) {
        let (gap, slots) = self.step_with(silence);
        let last = self.arrivals[self.arrivals.len() - 1];
        self.end += gap;
        self.arrivals.push(AckArrival {
            at: self.end,
            slot: last.slot.saturating_add(slots),
            is_assumed: true,
            gap: GapKind::Held,
            round_trip_ms: None,
            ..last
        });
    }

    /// Whether any of the sorted times lies in the gap between two acks.
    pub(super) fn has_any(times: &[Nanos], after: Nanos, until: Nanos) -> bool {
        times.get(times.partition_point(|&at| at <= after)).is_some_and(|&at| at <= until)
    }

    /// The longest that an ack was held up, as far as the gaps alone show it. A lost ack also leaves a
    /// gap, but a held one is the next in number, or has others queued behind it.
    pub(super) fn longest_hold(&self) -> Nanos {
        let interval = self.interval();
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

/// What carried the heartbeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    /// As in a detector's own log.
    #[default]
    Tcp,
    Unknown,
    Datagrams,
}

/// A trace's interval is the same as another within this share of it.
const SAME_INTERVAL: f64 = 0.1;

/// What one detector heard from one peer, in the order of the log.
#[derive(Debug, Default)]
pub struct Recording {
    pub segments: Vec<Segment>,
    pub transport: Transport,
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
    /// The recorder's, if it states one.
    pub check_mode: Option<CheckMode>,
    /// The recorder's longest, if it states any.
    pub check_interval_ms: Option<f64>,
    /// The recorder's longest, apart from injected ones.
    pub longest_stall_ms: f64,
    /// The gaps that dropped log lines explain.
    pub holes: Vec<Nanos>,
}

impl Recording {
    /// One after another. The time between two of them is no gap.
    pub fn joined(parts: Vec<Self>) -> Self {
        let heartbeats: usize = parts.iter().map(Self::heartbeats).sum();
        let mut all = Self::default();
        for part in parts {
            all.one_way_ms += part.one_way_ms * (part.heartbeats() as f64 / heartbeats as f64);
            all.transport = all.transport.max(part.transport);
            all.logged_deaths += part.logged_deaths;
            all.logged_crashes += part.logged_crashes;
            all.lacks_redial |= part.lacks_redial;
            all.ends_dead |= part.ends_dead;
            all.longest_round_trip_ms = all.longest_round_trip_ms.max(part.longest_round_trip_ms);
            all.longest_stall_ms = all.longest_stall_ms.max(part.longest_stall_ms);
            let checks_ms = all.check_interval_ms.into_iter().chain(part.check_interval_ms);
            all.check_interval_ms = checks_ms.reduce(f64::max);
            all.add_check_mode(part.check_mode);
            all.holes.extend(part.holes);
            all.segments.extend(part.segments);
        }
        // Two runs of one ping command differ a little in their pace.
        let longest = all.segments.iter().max_by_key(|segment| segment.arrivals.len());
        let usual = longest.map(|segment| segment.timing).unwrap_or_default();
        for segment in all.segments.iter_mut().filter(|segment| segment.measured_interval.is_some())
        {
            if (segment.interval() as f64 / (usual.interval_ms.nanos()) as f64 - 1.0).abs()
                <= SAME_INTERVAL
            {
                segment.timing = usual;
            }
        }
        all
    }

    pub(super) fn heartbeats(&self) -> usize {
        self.segments.iter().map(|segment| segment.arrivals.len()).sum()
    }

    /// Racers time an ack by the kernel's clock, so their gaps hold only for racers. The other modes
    /// time it alike, and a tick comes no sooner than the deadline.
    pub(super) fn add_check_mode(&mut self, mode: Option<CheckMode>) {
        if self.check_mode != Some(CheckMode::Race) {
            self.check_mode = mode.or(self.check_mode);
        }
    }

    /// What a crash's detection takes on average, besides the policy's own wait.
    pub(super) fn mean_delay_ms(&self) -> f64 {
        let by_ticks = self.check_mode == Some(CheckMode::Tick);
        self.one_way_ms + if by_ticks { self.check_interval_ms() / 2.0 } else { 0.0 }
    }

    pub fn check_interval_ms(&self) -> f64 {
        self.check_interval_ms.unwrap_or(NodeSettings::default().check_interval_ms())
    }

    pub fn longest_gap_ms(&self) -> f64 {
        let pairs = self.segments.iter().flat_map(|segment| segment.arrivals.windows(2));
        let gaps = pairs.filter(|pair| !pair[1].excused).map(|pair| pair[1].at - pair[0].at);
        gaps.max().unwrap_or(0) as f64 / MS as f64
    }

    /// How long after a deadline the check may come. One that is to wake at the deadline also has its
    /// ticks, and is allowed as long for a late wake.
    pub(super) fn latest_check_ms(&self) -> f64 {
        self.check_interval_ms() + self.longest_stall_ms
    }

    pub fn describe_worst_case(&self) -> String {
        format!(
            "The worst case allows {} for the last ack on its way, which is the log's longest round trip, and \
             {} for the check. It holds while the link and the machine are no worse than in the log.",
            duration(self.longest_round_trip_ms),
            duration(self.latest_check_ms())
        )
    }

    /// How many outages it has that are not excused.
    pub fn outages(&self) -> usize {
        let arrivals = self.segments.iter().flat_map(|segment| &segment.arrivals);
        arrivals.filter(|arrival| arrival.gap.is_outage() && !arrival.excused).count()
    }
}
