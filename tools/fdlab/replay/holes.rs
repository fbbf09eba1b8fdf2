//! Gaps that are only holes in the log: the acks came, and the logger dropped their lines.

use super::gap::GapKind;
use super::recording::Segment;
use kvnode_support::os::clock::{Nanos, SECOND};

/// A logger reports drops at most once a second, and may do so just before or after the hole ends.
const REPORT_WITHIN: Nanos = 2 * SECOND;

/// A `log_dropped` line.
#[derive(Clone, Copy, Debug)]
pub struct DropReport {
    pub at: Nanos,
    /// The lost lines that may have been pings or acks.
    pub lines: u64,
}

/// A gap across which the acks' numbers skip.
#[derive(Clone, Copy, Debug)]
pub struct SkippedAcks {
    /// The index of the arrival that ends it.
    pub arrival: usize,
    /// How many lines of pings and acks the log would have in it, had all been answered.
    pub lines: u64,
}

/// Excuses the gaps that the reports' counts can pay for, nearest first, and returns their lengths.
pub(super) fn excuse(segment: &mut Segment) -> Vec<Nanos> {
    let interval = segment.timing.interval_ms.nanos();
    let mut excused = Vec::new();
    for &DropReport { at, mut lines } in &segment.drop_reports {
        let end_of = |gap: &SkippedAcks| segment.arrivals[gap.arrival].at;
        let first = segment.skips.partition_point(|gap| end_of(gap) + REPORT_WITHIN < at);
        let begins_in_time =
            |gap: &&SkippedAcks| segment.arrivals[gap.arrival - 1].at <= at + interval;
        let mut near: Vec<_> =
            segment.skips[first..].iter().take_while(begins_in_time).copied().collect();
        near.sort_by_key(|gap| end_of(gap).abs_diff(at));
        for gap in near {
            let before = segment.arrivals[gap.arrival - 1];
            let arrival = &mut segment.arrivals[gap.arrival];
            let length = arrival.at - before.at;
            let slots = u64::from(arrival.slot.saturating_sub(before.slot));
            let fills_it = length <= (slots + 1).saturating_mul(interval);
            // Verdicts are never dropped, and one in the gap shows that the detector heard nothing.
            let was_silent = arrival.gap != GapKind::Ordinary
                || Segment::has_any(&segment.deaths, before.at, arrival.at);
            if gap.lines <= lines && fills_it && !was_silent && !arrival.excused {
                lines -= gap.lines;
                arrival.excused = true;
                excused.push(length);
            }
        }
    }
    excused
}
