//! Finds a trace's interval, and lays its replies out as the arrivals of a `Recording`.

use super::UnderstoodTrace;
use super::flags::{PEER_COLUMN, SEQ_COLUMN, TraceHints};
use super::numbering::{Numbering, Step, rough_interval};
use super::reply::{Reply, Run, Trace};
use crate::advise::gap::GapKind;
use crate::advise::recording::{AckArrival, Recording, Segment, Transport};
use crate::model::stats::Sorted;
use crate::render::number::{counted, decimals, duration};
use kvnode::internal::base::cli::{Result, failed, usage};
use kvnode::internal::base::timing::Timing;
use kvnode::internal::node::policy_flags::MAX_INTERVAL_MS;
use kvnode::internal::os::clock::{MS, Nanos, SECOND};
use std::path::Path;

/// A trace has no timeout of its own. This many intervals is the detector's default.
const USUAL_TIMEOUT_INTERVALS: u64 = 4;
/// Fewer lost pings than this at the ends of a trace were likely still on their way.
const NOTABLE_LOSS: u64 = 5;
/// Capped at a century, so that adding a timeout cannot overflow.
const LONGEST_SEGMENT: i64 = 3_000_000_000_000_000_000;

/// A run's interval in nanoseconds, and where it is from.
struct FoundInterval {
    nanos: f64,
    source: &'static str,
}

/// The segments so far, and what was met on the way.
#[derive(Default)]
struct Tally {
    segments: Vec<Segment>,
    replies: u64,
    /// The intervals from each segment's first reply to its last.
    slots: u64,
    breaks: u64,
    duplicates: u64,
    /// Pings that a summary counts, and that lie outside every segment.
    unplaced: u64,
}

fn find_interval(run: &Run, hints: &TraceHints) -> Option<FoundInterval> {
    let found = |nanos: Option<f64>, source| Some(FoundInterval { nanos: nanos?, source });
    if run.has_times {
        return found(rough_interval(run), "");
    }
    found(run.summary_interval, " by its summary")
        .or(found(hints.interval_ms.map(|ms| (ms * MS) as f64), " as given"))
}

pub(super) fn understand(
    mut trace: Trace,
    path: &Path,
    hints: &TraceHints,
    notes: &mut Vec<String>,
) -> Result<UnderstoodTrace> {
    let name = path.display();
    let mut recording = Recording { transport: trace.transport, ..Default::default() };
    let replies = || trace.runs.iter().flat_map(|run| &run.replies);
    let round_trips_ms = || replies().filter_map(|reply| reply.round_trip_ms).map(f64::from);
    let has_round_trips = round_trips_ms().next().is_some();
    recording.one_way_ms = round_trips_ms().sum::<f64>() / replies().count().max(1) as f64 / 2.0;
    recording.longest_round_trip_ms = round_trips_ms().fold(0.0, f64::max);
    let has_whole_seconds = trace.runs.iter().all(|run| run.has_times)
        && replies()
            .all(|reply| [reply.arrived, reply.sent()].iter().any(|at| at % SECOND as i64 == 0));

    let mut tally = Tally::default();
    let mut source = "";
    for run in std::mem::take(&mut trace.runs) {
        let Some(found) = find_interval(&run, hints) else {
            if run.has_times {
                continue;
            }
            return usage(format!(
                "{name} has no times, so its interval is unknown. Give it as --hb_interval_ms, which is \
                 1000 for a ping without -i, or record with ping -D"
            ));
        };
        if !(0.5..=MAX_INTERVAL_MS as f64).contains(&(found.nanos / MS as f64)) {
            return failed(format!(
                "{name}: its heartbeats are mostly {} apart, and must be from 1 ms to an hour. Its times \
                 may be too coarse or in another unit, or it may mix several peers",
                duration(found.nanos / MS as f64)
            ));
        }
        source = found.source;
        let counts_pings = trace.transport == Transport::Datagrams;
        let numbering = Numbering { interval: found.nanos, has_times: run.has_times, counts_pings };
        tally.add_run(run, numbering);
    }
    if tally.replies >= 20 && 5 * (tally.breaks + tally.duplicates) > tally.replies {
        return usage(format!(
            "{name}: its heartbeats keep repeating or starting again. If it mixes several peers, give \
             {PEER_COLUMN}; if its numbers are something else, {SEQ_COLUMN} none"
        ));
    }
    let Some(longest) = tally.segments.iter().max_by_key(|segment| segment.arrivals.len()) else {
        return failed(format!("{name} has too few replies to show an interval"));
    };
    let interval_ms = longest.interval() as f64 / MS as f64;
    let span_ms = tally.segments.iter().map(|segment| segment.end as f64).sum::<f64>() / MS as f64;
    let reading = format!(
        "{name} is read as {}: {} heartbeats{} in {}, {} ms apart{source}, and {} missing.",
        trace.format,
        tally.replies,
        trace.peer.as_ref().map_or(String::new(), |peer| format!(" from {peer}")),
        duration(span_ms),
        decimals(interval_ms, 1),
        tally.slots.saturating_sub(tally.replies),
    );
    if has_whole_seconds && interval_ms < 5000.0 {
        notes.push(format!("{name}: its times are whole seconds, so any gap may be out by one"));
    }
    notes.extend(tally.doubts(trace.lost_at_end).into_iter().map(|text| format!("{name}: {text}")));
    if !has_round_trips {
        let holds_ms: Sorted = tally
            .segments
            .iter()
            .map(|segment| segment.longest_hold() as f64 / MS as f64)
            .collect();
        recording.longest_round_trip_ms = holds_ms.quantile(1.0).unwrap_or(0.0);
    }
    recording.segments = tally.segments;
    Ok(UnderstoodTrace { recording, reading, peer: trace.peer })
}

impl Tally {
    fn add_run(&mut self, run: Run, numbering: Numbering) {
        let slots_before = self.slots;
        let is_break = |pair: &[Reply]| numbering.step(pair[0], pair[1]) == Step::Break;
        let mut rest = &run.replies[..];
        while !rest.is_empty() {
            let length = rest.windows(2).position(is_break).map_or(rest.len(), |index| index + 1);
            self.add_segment(&rest[..length], numbering);
            rest = &rest[length..];
            self.breaks += u64::from(!rest.is_empty());
        }
        self.unplaced += run.pings.unwrap_or(0).saturating_sub(self.slots - slots_before);
    }

    fn add_segment(&mut self, replies: &[Reply], numbering: Numbering) {
        let mut arrivals = Vec::with_capacity(replies.len());
        let mut pace = MeanPace::default();
        let origin = replies.iter().map(|reply| reply.arrived).min().unwrap_or(0);
        // It leaves room for first replies that overtook others.
        let mut slot: i64 = 1 << 16;
        for (index, &reply) in replies.iter().enumerate() {
            if let Some(&before) = replies[..index].last() {
                let Step::By(count) = numbering.step(before, reply) else {
                    self.duplicates += 1;
                    continue;
                };
                slot = slot.saturating_add(count);
                pace.add(count, (reply.sent() - before.sent()) as f64, numbering);
            }
            let at = match numbering.has_times {
                true => reply.arrived - origin,
                false => (slot as f64 * numbering.interval + reply.round_trip() as f64) as i64,
            };
            arrivals.push(AckArrival {
                at: at.clamp(0, LONGEST_SEGMENT) as Nanos,
                slot: slot.clamp(0, u32::MAX.into()) as u32,
                numbered: reply.seq.is_some(),
                excused: false,
                gap: GapKind::Ordinary,
            });
        }
        arrivals.sort_unstable_by_key(|arrival| (arrival.at, arrival.slot));
        let start = arrivals[0].at;
        let first_slot = arrivals.iter().map(|arrival| arrival.slot).min().unwrap_or(0);
        for arrival in &mut arrivals {
            arrival.at -= start;
            arrival.slot -= first_slot;
        }
        self.replies += arrivals.len() as u64;
        self.slots += arrivals.iter().map(|arrival| u64::from(arrival.slot) + 1).max().unwrap_or(0);
        let interval = pace.interval().unwrap_or(numbering.interval);
        let interval_ms = ((interval / MS as f64).round() as u64).max(1);
        self.segments.push(Segment {
            timing: Timing { interval_ms, timeout_ms: USUAL_TIMEOUT_INTERVALS * interval_ms },
            measured_interval: Some(interval as Nanos),
            end: arrivals[arrivals.len() - 1].at,
            arrivals,
            ..Default::default()
        });
    }

    fn doubts(&self, lost_at_end: u64) -> Vec<String> {
        let is_an_hour = |segment: &Segment| {
            let miss = |pair: &[AckArrival]| (pair[1].at - pair[0].at).abs_diff(3600 * SECOND);
            segment.arrivals.windows(2).any(|pair| miss(pair) < 2 * segment.interval().min(SECOND))
        };
        let outside = lost_at_end.max(self.unplaced);
        let doubts = [
            (self.breaks > 0).then(|| {
                format!(
                    "in {} the numbers start again, or the recorder slept or had its clock set. The gap \
                     there counts as no mistake",
                    counted(self.breaks, "place")
                )
            }),
            (outside >= NOTABLE_LOSS).then(|| {
                format!(
                    "{outside} pings were lost before the first reply or after the last. The peer is \
                     taken to have been down then, so they count as no mistake"
                )
            }),
            self.segments.iter().any(is_an_hour).then(|| {
                "one gap is just an hour long. If that is a change to summer time, record in UTC".into()
            }),
        ];
        doubts.into_iter().flatten().collect()
    }
}

/// The mean interval, over the steps that took about as long as they should.
#[derive(Default)]
struct MeanPace {
    intervals: f64,
    elapsed: f64,
}

impl MeanPace {
    fn add(&mut self, count: i64, elapsed: f64, numbering: Numbering) {
        let is_regular = (elapsed / numbering.interval - count as f64).abs() < 0.5;
        if numbering.has_times && (1..=3).contains(&count) && is_regular {
            self.intervals += count as f64;
            self.elapsed += elapsed;
        }
    }

    fn interval(&self) -> Option<f64> {
        (self.intervals > 0.0).then(|| self.elapsed / self.intervals)
    }
}
