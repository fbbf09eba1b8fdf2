//! etcd's rule, from `raft/raft.go` and `embed/config.go` of 3.4.

use super::link::{Gap, Link};
use super::{Judgement, System};

/// It refuses an election timeout of fewer intervals, or a longer one.
const FEWEST_TICKS: u64 = 5;
const LONGEST_ELECTION_MS: u64 = 50_000;
/// The least election timeout that its guide to tuning allows, in round trips.
const ROUND_TRIPS: f64 = 10.0;

/// A follower counts a tick each interval, and starts again at each heartbeat. It calls an election
/// at a count drawn from `ticks` up to just under twice that.
#[derive(Clone, Copy)]
pub(super) struct Etcd {
    interval_ms: u64,
    ticks: u64,
}

impl System for Etcd {
    const NAME: &str = "etcd";
    const METHOD: &str = "A follower waits from one election timeout, less an interval, to two. Each outage is \
        doubled, as TCP's backoff can do, and the timeout is at least ten round trips and at most 50 s. A slow \
        disk delays etcd's heartbeats too, which a recording cannot show.";

    fn waiting(wait_ms: f64, Link { interval_ms, round_trip_ms, .. }: Link) -> Option<Self> {
        let ticks_in = |ms: f64| (ms / interval_ms as f64).ceil() as u64;
        let fewest = FEWEST_TICKS.max(ticks_in(ROUND_TRIPS * round_trip_ms));
        let most = LONGEST_ELECTION_MS / interval_ms;
        (fewest <= most)
            .then(|| Self { interval_ms, ticks: (ticks_in(wait_ms) + 1).clamp(fewest, most) })
    }

    /// The first tick may come at once.
    fn wait_ms(self) -> f64 {
        ((self.ticks - 1) * self.interval_ms) as f64
    }

    fn rule(self, link: Link) -> impl FnMut(Gap) -> Judgement {
        move |gap| Judgement {
            silence_ms: link.tcp_silence_ms(gap),
            allowed_ms: self.wait_ms(),
            longest_wait_ms: ((2 * self.ticks - 1) * self.interval_ms) as f64,
        }
    }

    fn settings(self) -> Vec<String> {
        let Self { interval_ms, ticks } = self;
        vec![format!(
            "--heartbeat-interval {interval_ms} --election-timeout {}",
            ticks * interval_ms
        )]
    }
}

#[cfg(test)]
mod tests {
    use super::super::link::made::*;
    use super::*;

    #[test]
    fn it_gets_whole_ticks_within_its_own_limits() {
        let election_ms =
            |wait_ms, link| Etcd::waiting(wait_ms, link).map(|it| it.ticks * it.interval_ms);
        assert_eq!(election_ms(1234.0, link(100, 1.0)), Some(1400));
        assert_eq!(election_ms(150.0, link(100, 1.0)), Some(500));
        assert_eq!(election_ms(150.0, link(100, 130.0)), Some(1300));
        assert_eq!(election_ms(1e6, link(300, 1.0)), Some(49_800));
        assert_eq!(election_ms(0.0, link(60_000, 1.0)), None);
    }

    #[test]
    fn an_outage_is_doubled_and_a_follower_may_wait_twice_as_long_as_it_must() {
        let link = link(100, 10.0);
        let found = Etcd { interval_ms: 100, ticks: 10 }.rule(link)(outage(link, 2000.0));
        assert_eq!(
            [found.silence_ms, found.allowed_ms, found.longest_wait_ms],
            [4310.0, 900.0, 1900.0]
        );
    }
}
