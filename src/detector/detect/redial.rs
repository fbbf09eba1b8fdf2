//! When to try a fresh connection while an ack is overdue.
//!
//! TCP doubles its wait after each lost packet, so a connection can stay silent for as long again
//! after an outage has ended. A fresh connection does not.

use kvnode_support::os::clock::{MS, Nanos, SECOND};

/// What the kernel says of the pings that have got no ack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Path {
    /// The other host has not taken them: packets are being lost.
    Losing,
    /// It has. The peer is slow, or there is a proxy in between.
    Delivering,
}

/// What a detector knows while it waits for an ack.
#[derive(Clone, Copy, Debug)]
pub struct Silence {
    /// The last ack, or when the connection was opened if that is later.
    pub since: Nanos,
    /// When the peer will be declared dead. It may have passed.
    pub deadline: Nanos,
    /// The usual time from a ping to its ack.
    pub round_trip: Nanos,
    /// Whether the pings are getting through.
    pub path: Path,
    /// When a connection was last tried.
    pub last_attempt: Nanos,
}

/// Paces the attempts, so that an outage shorter than the timeout less two intervals and two round
/// trips is survived, and a peer that is only slow gets few.
#[derive(Clone, Copy, Debug)]
pub struct RedialPace {
    interval: Nanos,
}

impl RedialPace {
    /// For a detector that pings every `interval`.
    pub fn new(interval: Nanos) -> Self {
        Self { interval }
    }

    /// The least time between two attempts. A long round trip stretches it, so that a few attempts
    /// at once are enough.
    pub fn period(self, round_trip: Nanos) -> Nanos {
        (self.interval / 2).clamp(5 * MS, 500 * MS).max(round_trip / 2)
    }

    /// When a silence that began at `since` has become too long.
    pub fn overdue_at(self, since: Nanos) -> Nanos {
        since + self.interval + self.interval / 2
    }

    /// When the next attempt is due, if no ack comes and the path stays as it is.
    pub fn next_attempt(self, silence: &Silence) -> Nanos {
        let &Silence { since, deadline, round_trip, path, last_attempt } = silence;
        let overdue = self.overdue_at(since);
        let paced = match path {
            Path::Losing => last_attempt + self.period(round_trip),
            Path::Delivering => {
                let waited = last_attempt.saturating_sub(since);
                let backoff = waited.min((4 * self.interval).max(2 * SECOND));
                (last_attempt + backoff).max(since + 3 * self.interval)
            }
        };
        // Connecting and pinging take a round trip each. Half an interval is left to spare.
        let last_chance = deadline.saturating_sub(2 * round_trip + self.interval / 2).max(overdue);
        if last_attempt < last_chance { paced.clamp(overdue, last_chance) } else { paced }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A link and its detector, in milliseconds.
    #[derive(Clone, Copy, Debug)]
    struct Case {
        interval: u64,
        timeout: u64,
        round_trip: u64,
        path: Path,
    }

    /// The times of the attempts until `until_ms`, when the last ack came at 0.
    fn attempts_ms(case: Case, until_ms: u64) -> Vec<u64> {
        const START: Nanos = 100 * SECOND;
        let pace = RedialPace::new(case.interval * MS);
        let next = |&last_attempt: &Nanos| {
            let deadline = START + case.timeout * MS;
            let (round_trip, path) = (case.round_trip * MS, case.path);
            Some(pace.next_attempt(&Silence {
                since: START,
                deadline,
                round_trip,
                path,
                last_attempt,
            }))
        };
        let times = std::iter::successors(Some(0), next).skip(1).map(|at| (at - START) / MS);
        times.take_while(|&at| at <= until_ms).collect()
    }

    #[test]
    fn every_outage_inside_the_promise_is_followed_by_an_attempt_that_answers_in_time() {
        for path in [Path::Losing, Path::Delivering] {
            for (interval, timeout) in [(2, 20), (10, 50), (100, 400), (200, 5000), (5000, 15_000)]
            {
                for round_trip in [0, 1, 30, 150, 1000] {
                    let case = Case { interval, timeout, round_trip, path };
                    let Some(longest) = timeout.checked_sub(2 * interval + 2 * round_trip) else {
                        continue;
                    };
                    // The outage begins just before the next ack, at the latest.
                    let attempts = attempts_ms(case, timeout - 2 * round_trip);
                    assert!(attempts.last() >= Some(&(interval + longest)), "{case:?}");
                }
            }
        }
    }

    #[test]
    fn while_packets_are_lost_the_pace_is_the_same_for_any_timeout() {
        for timeout in [400, 1000, 60_000] {
            let case = Case { interval: 100, timeout, round_trip: 0, path: Path::Losing };
            assert_eq!(attempts_ms(case, 2000), (150..=2000).step_by(50).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_peer_that_is_only_slow_gets_one_attempt_before_its_deadline_and_few_after() {
        let case = Case { interval: 1000, timeout: 3000, round_trip: 0, path: Path::Delivering };
        assert_eq!(attempts_ms(case, 20_000), [2500, 5000, 9000, 13_000, 17_000]);
    }
}
