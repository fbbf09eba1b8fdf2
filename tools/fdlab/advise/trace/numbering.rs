//! How many intervals lie between two replies, although sequence numbers wrap and start again.

use super::reply::{Reply, Run};
use crate::model::stats::Sorted;

/// ICMP counts in 16 bits.
const WRAP: i64 = 1 << 16;
/// With no round trip to show it, a reply is taken to be late only by up to this many pings.
const LATEST_REPLY: i64 = 100;
/// A recorder that sent nothing for this many nanoseconds and intervals was asleep.
const ASLEEP: f64 = 5e9;
const ASLEEP_INTERVALS: f64 = 5.0;

/// How a reply follows the one before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// By this many intervals; fewer than none for a reply that was overtaken.
    By(i64),
    Duplicate,
    /// The recorder or the sender started again, slept, or had its clock set back.
    Break,
}

/// What is known of a run's pace.
#[derive(Clone, Copy)]
pub(super) struct Numbering {
    /// Roughly, in nanoseconds.
    pub interval: f64,
    pub has_times: bool,
    /// Its numbers count pings for certain. In a table they may only count rows.
    pub counts_pings: bool,
}

/// The median time between sends; `None` without times, or without two replies close together.
pub(super) fn rough_interval(run: &Run) -> Option<f64> {
    let each = |pair: &[Reply]| {
        let count = pair[1].seq.zip(pair[0].seq).map_or(Some(1), |(to, from)| to.checked_sub(from));
        let count = count.filter(|count| (1..=10).contains(count) && run.has_times)?;
        Some((pair[1].sent() - pair[0].sent()) as f64 / f64::from(count))
    };
    // Enough for a median, and far less to hold than a long trace.
    let stride = run.replies.len() / 50_000 * 2 + 1;
    run.replies.windows(2).step_by(stride).filter_map(each).collect::<Sorted>().median()
}

impl Numbering {
    pub(super) fn step(self, before: Reply, reply: Reply) -> Step {
        let elapsed = (reply.sent() - before.sent()) as f64;
        let expected = elapsed / self.interval;
        let Some((from, to)) = before.seq.map(i64::from).zip(reply.seq.map(i64::from)) else {
            return if reply == before {
                Step::Duplicate
            } else {
                Step::By(expected.round() as i64)
            };
        };
        let mut count = to - from;
        if from <= WRAP && to <= WRAP && count != 1 {
            count += WRAP * self.wraps(from, to, expected);
        }
        let could_be_late = match reply.round_trip_ms {
            Some(_) if self.has_times => (expected - count as f64).abs() < 1.0 - 0.1 * count as f64,
            Some(_) => reply.round_trip() as f64 >= self.interval * -(count + 1) as f64,
            None => -count <= LATEST_REPLY && to > 1,
        };
        let slept = count == 1 && elapsed > ASLEEP && expected > ASLEEP_INTERVALS;
        match count {
            0 => Step::Duplicate,
            ..0 if !could_be_late => Step::Break,
            1.. if self.counts_pings && (slept || expected < -1.0) => Step::Break,
            _ => Step::By(count),
        }
    }

    /// How often the numbers wrapped between two replies.
    fn wraps(self, from: i64, to: i64, expected: f64) -> i64 {
        let count = to - from;
        if self.has_times {
            let wraps = ((expected - count as f64) / WRAP as f64).round();
            let miss = (count as f64 + wraps * WRAP as f64 - expected).abs();
            if miss <= LATEST_REPLY as f64 + 0.05 * expected { wraps as i64 } else { 0 }
        } else if count > WRAP - LATEST_REPLY {
            -1
        } else {
            // A new run counts from 0 or 1.
            i64::from(count < -WRAP / 2 && (to > 1 || from > WRAP - LATEST_REPLY))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From ping `from` to ping `to`, which was sent `seconds` later and took 2.5 s, at one a second.
    fn step(has_times: bool, from: u32, to: u32, seconds: i64) -> Step {
        let reply = |seq, sent_s: i64| Reply {
            arrived: if has_times { sent_s * 1_000_000_000 } else { 0 },
            seq: Some(seq),
            round_trip_ms: Some(2500.0),
        };
        let numbering = Numbering { interval: 1e9, has_times, counts_pings: true };
        numbering.step(reply(from, 0), reply(to, seconds))
    }

    #[test]
    fn a_wrap_a_late_reply_and_a_restart_are_told_apart() {
        for has_times in [true, false] {
            assert_eq!(step(has_times, 65_535, 0, 1), Step::By(1));
            assert_eq!(step(has_times, 65_000, 464, 1000), Step::By(1000));
            assert_eq!(step(has_times, 9, 7, -2), Step::By(-2));
            assert_eq!(step(has_times, 0, 65_535, -1), Step::By(-1));
            assert_eq!(step(has_times, 500, 1, 30), Step::Break);
            assert_eq!(step(has_times, 50_000, 1, 30), Step::Break);
            assert_eq!(step(has_times, 7, 7, 0), Step::Duplicate);
        }
    }

    #[test]
    fn times_show_an_outage_longer_than_a_wrap_and_a_recorder_that_slept() {
        assert_eq!(step(true, 10, 20, 65_546), Step::By(65_546));
        assert_eq!(step(true, 10, 11, 28_800), Step::Break);
        assert_eq!(step(true, 10, 11, -3600), Step::Break);
    }
}
