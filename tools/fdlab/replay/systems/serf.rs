//! serf's rule, from memberlist's `state.go`, `suspicion.go` and `config.go` of 0.2.

use super::link::{Gap, Link};
use super::{Judgement, System};

/// Each failed probe makes the next last one more interval, up to this many.
const SLOWEST_PROBE: f64 = 8.0;
/// A member probes its two peers in a new order each round, so three probes may pass before one.
const PROBES_UNTIL_ITS_TURN: f64 = 3.0;

/// A timing profile. A probe without a reply by the end of its interval starts a suspicion, which
/// becomes a verdict unless a later probe gets through.
#[derive(Clone, Copy)]
pub(super) struct Serf {
    profile: &'static str,
    probe_interval_ms: f64,
    /// After this it asks other members to probe too. It should be above most round trips.
    probe_timeout_ms: f64,
    /// For up to ten members.
    suspicion_ms: f64,
}

const PROFILES: [Serf; 3] = [
    Serf {
        profile: "local",
        probe_interval_ms: 1000.0,
        probe_timeout_ms: 200.0,
        suspicion_ms: 3000.0,
    },
    Serf {
        profile: "lan",
        probe_interval_ms: 1000.0,
        probe_timeout_ms: 500.0,
        suspicion_ms: 4000.0,
    },
    Serf {
        profile: "wan",
        probe_interval_ms: 5000.0,
        probe_timeout_ms: 3000.0,
        suspicion_ms: 30_000.0,
    },
];

impl Serf {
    /// When the first probe after an outage is sent, if one was sent as it began. Past the wait, it
    /// no longer matters how long after.
    fn next_probe_ms(self, outage_ms: f64) -> f64 {
        let (mut at_ms, mut intervals) = (0.0, 1.0);
        while at_ms < outage_ms.min(self.wait_ms()) {
            at_ms += intervals * self.probe_interval_ms;
            intervals = SLOWEST_PROBE.min(intervals + 1.0);
        }
        at_ms.max(outage_ms)
    }
}

impl System for Serf {
    const NAME: &str = "serf";
    const METHOD: &str = "serf has no timeout to set, only three profiles. They are judged for a member that is \
        cut off alone, and that probes more slowly after each failure. The time is for three members; a \
        larger cluster waits longer, and up to six times as long when nobody confirms a suspicion.";

    fn waiting(wait_ms: f64, link: Link) -> Option<Self> {
        let suitable =
            || PROFILES.into_iter().filter(|it| it.probe_timeout_ms >= 2.0 * link.round_trip_ms);
        suitable().find(|profile| profile.wait_ms() >= wait_ms).or(suitable().next_back())
    }

    fn wait_ms(self) -> f64 {
        self.probe_interval_ms + self.suspicion_ms
    }

    fn rule(self, link: Link) -> impl FnMut(Gap) -> Judgement {
        move |gap| {
            // A reply that comes after its probe's interval counts as lost.
            let is_lost = gap.is_outage || gap.round_trip_ms > self.probe_interval_ms;
            let outage_ms = gap.length_ms.max(gap.round_trip_ms);
            Judgement {
                silence_ms: match is_lost {
                    true => self.next_probe_ms(outage_ms) + link.round_trip_ms,
                    false => gap.round_trip_ms,
                },
                allowed_ms: self.wait_ms(),
                longest_wait_ms: PROBES_UNTIL_ITS_TURN * self.probe_interval_ms + self.wait_ms(),
            }
        }
    }

    fn settings(self) -> Vec<String> {
        vec![format!("-profile {}", self.profile)]
    }
}

#[cfg(test)]
mod tests {
    use super::super::link::made::*;
    use super::*;

    #[test]
    fn a_profile_must_last_until_the_first_probe_after_an_outage() {
        let link = link(200, 10.0);
        let quickest = |outage_ms| {
            let holds =
                |it: &Serf| it.rule(link)(outage(link, outage_ms)).silence_ms <= it.wait_ms();
            PROFILES.into_iter().find(holds).map(|it| it.profile)
        };
        // The local and lan profiles probe at 0, 1, 3 and 6 s, and wan at 0, 5, 15, 30 and 50.
        assert_eq!([3000.0, 3001.0, 30_001.0].map(quickest), [Some("local"), Some("wan"), None]);
    }

    #[test]
    fn a_long_round_trip_rules_profiles_out() {
        let quickest =
            |round_trip_ms| Serf::waiting(0.0, link(200, round_trip_ms)).map(|it| it.profile);
        assert_eq!([150.0, 280.0, 1600.0].map(quickest), [Some("lan"), Some("wan"), None]);
    }
}
