//! How many intervals lie between two replies, although sequence numbers wrap and start again.

use super::pace::Pace;
use super::reply::Reply;

/// ICMP counts in 16 bits.
pub(super) const WRAP: i64 = 1 << 16;
/// With no round trip to show it, a reply is taken to be late only by up to this many pings.
const LATEST_REPLY: i64 = 100;
/// A recorder that sent nothing for this many nanoseconds and intervals was asleep. On a link that has
/// just gone down, iputils tries to send one ping for up to 10 s.
pub(super) const ASLEEP: f64 = 15e9;
const ASLEEP_INTERVALS: f64 = 5.0;

/// How a reply follows the one before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// By this many intervals; fewer than none for a reply that was overtaken.
    By(i64),
    Duplicate,
    /// The numbers start again.
    Restart,
    /// It is the very next ping, and was sent long after.
    Slept,
}

/// What is known of a run's pace.
#[derive(Clone, Copy)]
pub(super) struct Numbering {
    pub pace: Pace,
    pub has_times: bool,
    pub counts_pings: bool,
}

impl Numbering {
    pub(super) fn step(self, before: Reply, reply: Reply) -> Step {
        let elapsed = (reply.sent() - before.sent()) as f64;
        let Pace { interval, resolution, .. } = self.pace;
        let expected = elapsed / interval;
        let is_as_expected = |count: i64| {
            (expected - count as f64).abs() < 1.0 - 0.1 * count as f64 + resolution / interval
        };
        let Some((from, to)) = before.seq.map(i64::from).zip(reply.seq.map(i64::from)) else {
            return match reply == before {
                true => Step::Duplicate,
                // The clock was set back.
                false if elapsed < -ASLEEP => Step::By(1),
                false => Step::By(expected.round() as i64),
            };
        };
        let mut count = to - from;
        if from <= WRAP && to <= WRAP && count != 1 {
            count += WRAP * self.wraps(from, to, expected);
        }
        let could_be_late = match reply.round_trip_ms {
            Some(_) if self.has_times => is_as_expected(count),
            Some(_) => reply.round_trip() as f64 >= interval * -(count + 1) as f64,
            None => -count <= LATEST_REPLY && to > 1,
        };
        let slept = elapsed > ASLEEP && expected > ASLEEP_INTERVALS;
        match count {
            0 if is_as_expected(0) || reply.round_trip_ms.is_none() || !self.has_times => {
                Step::Duplicate
            }
            0 => Step::Restart,
            ..0 if !could_be_late => Step::Restart,
            1 if self.counts_pings && slept => Step::Slept,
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
        let pace = Pace { interval: 1e9, nominal: 1e9, resolution: 0.0, source: "" };
        let numbering = Numbering { pace, has_times, counts_pings: true };
        numbering.step(reply(from, 0), reply(to, seconds))
    }

    #[test]
    fn a_wrap_a_late_reply_and_a_restart_are_told_apart() {
        for has_times in [true, false] {
            assert_eq!(step(has_times, 65_535, 0, 1), Step::By(1));
            assert_eq!(step(has_times, 65_000, 464, 1000), Step::By(1000));
            assert_eq!(step(has_times, 9, 7, -2), Step::By(-2));
            assert_eq!(step(has_times, 0, 65_535, -1), Step::By(-1));
            assert_eq!(step(has_times, 500, 1, 30), Step::Restart);
            assert_eq!(step(has_times, 50_000, 1, 30), Step::Restart);
            assert_eq!(step(has_times, 7, 7, 0), Step::Duplicate);
        }
    }

    #[test]
    fn times_show_an_outage_longer_than_a_wrap_and_a_recorder_that_slept() {
        assert_eq!(step(true, 10, 20, 65_546), Step::By(65_546));
        assert_eq!(step(true, 10, 11, 28_800), Step::Slept);
        assert_eq!(step(true, 10, 11, -3600), Step::By(1));
    }
}
