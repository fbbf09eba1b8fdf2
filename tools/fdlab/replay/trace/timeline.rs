//! Lays one run's replies out in time, by their times where it has them and else by their numbers.

use super::numbering::{ASLEEP, Numbering, Step};
use super::pace::Pace;
use super::reply::{LostPings, Recorder, Reply, Run, Summary};
use crate::recording::{AckArrival, Segment};
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::millis::ms;
use kvnode_values::timing::{MIN_INTERVAL_MS, Timing};

/// A trace has no timeout of its own. This many intervals is the detector's default.
const USUAL_TIMEOUT_INTERVALS: u64 = 4;
const HOUR: f64 = 3600e9;
/// A century, so that adding a timeout cannot overflow.
pub(super) const LONGEST_SEGMENT: f64 = 3e18;

/// What was met on the way through a file.
#[derive(Default)]
pub(super) struct Tally {
    pub replies: u64,
    pub missing: u64,
    pub duplicates: u64,
    pub restarts: u64,
    pub sleeps: u64,
    /// Gaps that were made longer than their numbers say.
    pub stretched: u64,
    /// Silences that count although nothing shows pings in them, in nanoseconds.
    pub unexplained: Vec<f64>,
}

/// One run, laid out. Times are in nanoseconds.
#[derive(Default)]
pub(super) struct Timeline {
    /// None if it has no reply, and several if its recorder slept.
    pub segments: Vec<Segment>,
    /// How long its pings were lost before the first reply, or in all if it has none.
    pub silence_before: f64,
    pub silence_after: f64,
    /// When its first and last answered pings were sent, if it has times.
    pub answered: Option<[f64; 2]>,
    /// When it ended, if it has no reply and a time.
    pub lost_until: Option<f64>,
    /// A summary proves that it sent no more.
    pub has_stopped: bool,
    pub follows_other_peer: bool,
}

/// One run, and what is known of its recorder.
struct Layout<'a> {
    run: &'a Run,
    pace: Pace,
    recorder: Recorder,
    /// By how much its summary's time exceeds what its pings needed.
    excess: f64,
    /// That is more than timers explain, so it went slowly somewhere.
    was_hindered: bool,
}

impl Timeline {
    pub(super) fn of(run: &Run, pace: Pace, recorder: Recorder, tally: &mut Tally) -> Self {
        let Summary { pings, span } = run.summary.unwrap_or_default();
        let beyond = |interval: f64| Some(span? as f64 - pings?.checked_sub(1)? as f64 * interval);
        let layout = Layout {
            run,
            pace,
            recorder,
            excess: beyond(pace.nominal).map_or(f64::INFINITY, |excess| excess.max(0.0)),
            was_hindered: beyond(pace.slowest_unhindered()).is_some_and(|excess| excess > 0.0),
        };
        let (segments, length) = layout.segments(tally);
        let [mut silence_before, mut silence_after] = layout.silences(tally);
        // With times, what the summary counts beyond them must lie at an end.
        let unplaced =
            span.map_or(0.0, |span| span as f64 - silence_before - length - silence_after);
        for silence in [&mut silence_before, &mut silence_after] {
            if *silence > 0.0 && (run.has_times || run.replies.is_empty()) {
                *silence += unplaced.max(0.0);
            }
        }
        let ends = run.replies.first().zip(run.replies.last()).filter(|_| run.has_times);
        let answered = ends.map(|(first, last)| [first.sent() as f64, last.sent() as f64]);
        let first_reply = run.started_at.map(|at| at as f64 + silence_before);
        let (answered, lost_until) = match run.replies.is_empty() {
            true => (None, run.lost_after.at.map(|at| at as f64).or(first_reply)),
            false => (answered.or(first_reply.map(|at| [at, at + length])), None),
        };
        Self {
            segments,
            silence_before,
            silence_after,
            answered,
            lost_until,
            has_stopped: run.summary.is_some(),
            follows_other_peer: run.follows_other_peer,
        }
    }
}

impl Layout<'_> {
    /// The longest that so many lost pings can have taken, in the gap after so many replies.
    fn time_for_losses(&self, lost: u64, gap: usize, tally: &mut Tally) -> f64 {
        let steady = lost as f64 * self.pace.interval;
        let is_slowed = self.was_hindered || self.run.slowed_gaps.binary_search(&gap).is_ok();
        let slowest = (lost as f64 * self.recorder.slowest_loss as f64).min(steady + self.excess);
        // A run without replies is as long as its summary says.
        let is_measured =
            self.run.has_times || (self.run.replies.is_empty() && self.excess.is_finite());
        if is_slowed && !is_measured && slowest > steady {
            tally.stretched += 1;
            return slowest;
        }
        steady
    }

    /// Before the first reply and after the last.
    fn silences(&self, tally: &mut Tally) -> [f64; 2] {
        let Run { replies, lost_before, lost_after, has_times, .. } = self.run;
        let in_flight =
            |last: &Reply| (last.round_trip() as f64 / self.pace.interval).ceil().max(1.0);
        let is_only_late = lost_after.may_be_late
            && replies.last().is_some_and(|last| lost_after.count as f64 <= in_flight(last));
        let lost_after = if is_only_late { LostPings::default() } else { *lost_after };
        tally.missing =
            tally.missing.saturating_add(lost_before.count).saturating_add(lost_after.count);

        let timed = |reply: Option<&Reply>| reply.filter(|_| *has_times).map(|reply| reply.sent());
        let between = |from: Option<i64>, to: Option<i64>| {
            from.zip(to).map_or(0.0, |(from, to)| (to - from) as f64)
        };
        let first = if replies.is_empty() { lost_after.at } else { timed(replies.first()) };
        [
            (lost_before.count, 0, between(lost_before.at, first)),
            (lost_after.count, replies.len(), between(timed(replies.last()), lost_after.at)),
        ]
        .map(|(lost, gap, by_times)| match lost {
            0 => 0.0,
            _ => self.time_for_losses(lost, gap, tally).max(by_times),
        })
    }

    /// From the sending of one answered ping to that of the next, which is `count` further on.
    fn time_between(&self, index: usize, count: i64, tally: &mut Tally) -> f64 {
        let [before, reply] = [index - 1, index].map(|index| self.run.replies[index]);
        let Pace { interval, resolution, .. } = self.pace;
        let by_numbers = count as f64 * interval;
        if !self.run.has_times {
            let lost = u64::try_from(count - 1).unwrap_or(0);
            return by_numbers - lost as f64 * interval + self.time_for_losses(lost, index, tally);
        }
        let elapsed = (reply.sent() - before.sent()) as f64;
        let clock_went_back = self.recorder.counts_pings
            && count > 0
            && elapsed + resolution + interval < 0.9 * by_numbers;
        match reply.seq {
            _ if count > 0 && elapsed < -ASLEEP => {
                // Back by most of an hour is the end of summer time, and the rest is a silence.
                by_numbers.max(if elapsed < -HOUR / 2.0 { elapsed + HOUR } else { 0.0 })
            }
            None => elapsed,
            Some(_) if clock_went_back || (elapsed - by_numbers).abs() < 1.05 * resolution => {
                by_numbers
            }
            Some(_) if elapsed > by_numbers => elapsed + resolution,
            Some(_) => elapsed,
        }
    }

    /// Also the time from the first answered ping to the last.
    fn segments(&self, tally: &mut Tally) -> (Vec<Segment>, f64) {
        let Run { replies, has_times, .. } = self.run;
        let interval = self.pace.interval;
        let numbering = Numbering {
            pace: self.pace,
            has_times: *has_times,
            counts_pings: self.recorder.counts_pings,
        };
        let mut segments = Vec::new();
        let mut arrivals = Vec::with_capacity(replies.len());
        // Both leave room for first replies that overtook others.
        let (origin, mut slot) = (1000.0 * interval, 1i64 << 16);
        let (mut sent, mut number, mut highest, mut length) = (origin, 0i64, 0i64, 0.0);
        for (index, &reply) in replies.iter().enumerate() {
            let step = index
                .checked_sub(1)
                .map(|before| (replies[before], numbering.step(replies[before], reply)));
            let (count, advance) = match step {
                None => (0, 0.0),
                Some((_, Step::By(count))) => (count, self.time_between(index, count, tally)),
                Some((_, Step::Duplicate)) => {
                    tally.duplicates += 1;
                    continue;
                }
                Some((before, Step::Restart)) => {
                    tally.restarts += 1;
                    let count =
                        if self.recorder.counts_pings { reply.seq.unwrap_or(1).max(1) } else { 1 };
                    let elapsed = (reply.sent() - before.sent()) as f64;
                    let by_numbers =
                        if *has_times { interval } else { f64::from(count) * interval };
                    tally.unexplained.extend(
                        (elapsed > 2.0 * interval + self.pace.resolution).then_some(elapsed),
                    );
                    (i64::from(count), elapsed.max(by_numbers))
                }
                Some((before, Step::Slept)) => {
                    tally.sleeps += 1;
                    length += sent - origin + (reply.sent() - before.sent()) as f64;
                    segments.push(self.segment(std::mem::take(&mut arrivals)));
                    sent = origin;
                    (1, 0.0)
                }
            };
            sent += advance;
            number = number.saturating_add(count);
            highest = highest.max(number);
            // A detector numbers its pings by the clock, however long an outage held them up.
            let by_clock = (advance / interval).round() as i64;
            slot = slot.saturating_add(if count > 1 { count.max(by_clock) } else { count });
            arrivals.push(AckArrival {
                at: (sent + reply.round_trip() as f64).clamp(0.0, LONGEST_SEGMENT) as Nanos,
                slot: slot.clamp(0, u32::MAX.into()) as u32,
                numbered: reply.seq.is_some(),
                round_trip_ms: reply.round_trip_ms,
                ..Default::default()
            });
        }
        segments.extend((!arrivals.is_empty()).then(|| self.segment(arrivals)));
        let kept: u64 = segments.iter().map(|segment| segment.arrivals.len() as u64).sum();
        tally.replies += kept;
        tally.missing =
            tally.missing.saturating_add((highest as u64 + kept.min(1)).saturating_sub(kept));
        (segments, length + sent - origin)
    }

    fn segment(&self, mut arrivals: Vec<AckArrival>) -> Segment {
        arrivals.sort_unstable_by_key(|arrival| (arrival.at, arrival.slot));
        let start = arrivals[0].at;
        let first_slot = arrivals.iter().map(|arrival| arrival.slot).min().unwrap_or(0);
        for arrival in &mut arrivals {
            arrival.at -= start;
            arrival.slot -= first_slot;
        }
        // A recorder keeps its pace only roughly, so tenths count only in a short interval.
        let step = if self.pace.interval < 9.5 * MS as f64 { MIN_INTERVAL_MS } else { ms(1) };
        let interval_ms = step * ((self.pace.interval / step.nanos() as f64).round() as u64).max(1);
        let quickest_ms = arrivals.iter().filter_map(|it| it.round_trip_ms).reduce(f32::min);
        let mut segment = Segment {
            timing: Timing { interval_ms, timeout_ms: interval_ms * USUAL_TIMEOUT_INTERVALS },
            measured_interval: Some(self.pace.interval as Nanos),
            round_trip: quickest_ms.map(|ms| (f64::from(ms) * MS as f64) as Nanos),
            end: arrivals[arrivals.len() - 1].at,
            arrivals,
            ..Default::default()
        };
        segment.classify_losses();
        segment
    }
}
