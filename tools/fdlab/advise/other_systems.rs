//! Advice in the settings of other systems. Each gets a search of its own, among the detectors that
//! are most like it.

use super::family::PolicyTemplate;
use super::search::{AdviceSearch, Choice, Curve};
use crate::render::number::{decimals, duration};
use crate::render::page::ReportPage;
use kvnode::internal::node::policy_flags;
use kvnode::internal::os::clock::MS;
use serde_json::{Value, json};

/// A system whose settings `advise --for` can give.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OtherSystem {
    Etcd,
    Serf,
    Sentinel,
    Akka,
}

pub(super) const SYSTEMS: [(&str, OtherSystem); 4] = [
    ("etcd", OtherSystem::Etcd),
    ("serf", OtherSystem::Serf),
    ("sentinel", OtherSystem::Sentinel),
    ("akka", OtherSystem::Akka),
];

/// What a link asks of a detector with a fixed timeout.
#[derive(Clone, Copy)]
struct LinkNeeds {
    interval_ms: u64,
    timeout_ms: u64,
    round_trip_ms: f64,
}

/// Lines to paste, and where they only come close.
struct Translation {
    settings: Vec<String>,
    caveat: String,
}

/// One of serf's timing profiles, as memberlist's configuration has it for up to ten members.
struct SerfProfile {
    name: &'static str,
    probe_timeout_ms: f64,
    /// The probe interval times the suspicion multiplier.
    suspicion_ms: u64,
}

const SERF_PROFILES: [SerfProfile; 3] = [
    SerfProfile { name: "local", probe_timeout_ms: 200.0, suspicion_ms: 3000 },
    SerfProfile { name: "lan", probe_timeout_ms: 500.0, suspicion_ms: 4000 },
    SerfProfile { name: "wan", probe_timeout_ms: 3000.0, suspicion_ms: 30_000 },
];

fn etcd(LinkNeeds { interval_ms, timeout_ms, round_trip_ms }: LinkNeeds) -> Translation {
    const LONGEST_ELECTION_MS: u64 = 50_000;
    // It counts whole ticks of one interval, and the first may come at once.
    let ticks = timeout_ms.div_ceil(interval_ms) + 1;
    let ticks = ticks.max(5).max((10.0 * round_trip_ms / interval_ms as f64).ceil() as u64);
    let election_ms = ticks * interval_ms;
    if election_ms > LONGEST_ELECTION_MS {
        let caveat = format!(
            "It would need an election timeout of {}, and etcd allows at most 50 s.",
            duration(election_ms as f64)
        );
        return Translation { settings: vec![], caveat };
    }
    Translation {
        settings: vec![format!(
            "--heartbeat-interval {interval_ms} --election-timeout {election_ms}"
        )],
        caveat: format!(
            "The link needs {}. etcd counts whole intervals, refuses fewer than five, and advises ten round \
             trips. A follower waits from one to two election timeouts at random, so failover is slower \
             than the times above. A slow disk delays its heartbeats too, which a trace cannot show.",
            duration(timeout_ms as f64)
        ),
    }
}

fn serf(LinkNeeds { timeout_ms, round_trip_ms, .. }: LinkNeeds) -> Translation {
    let suits = |profile: &&SerfProfile| {
        profile.suspicion_ms >= timeout_ms && profile.probe_timeout_ms >= 2.0 * round_trip_ms
    };
    let profile = SERF_PROFILES.iter().find(suits);
    let verdict = profile.map_or("none of them waits long enough".into(), |profile| {
        format!(
            "this is the quickest that suits, and waits {}",
            duration(profile.suspicion_ms as f64)
        )
    });
    Translation {
        settings: profile.map(|profile| format!("-profile {}", profile.name)).into_iter().collect(),
        caveat: format!(
            "The link needs {}. serf has no timeout to set, only three profiles: {verdict}. With the \
             memberlist library, make SuspicionMult times ProbeInterval at least what the link needs. The \
             match is loose: serf also asks other members to probe, and waits longer in a large cluster or \
             when nobody confirms.",
            duration(timeout_ms as f64)
        ),
    }
}

fn sentinel(LinkNeeds { timeout_ms, .. }: LinkNeeds) -> Translation {
    Translation {
        settings: vec![format!("sentinel down-after-milliseconds mymaster {timeout_ms}")],
        caveat: "Sentinel has no interval to set: it pings once a second, or once a timeout if that is \
                 shorter. It counts from the oldest unanswered ping, so it can be that much slower than the \
                 times above. This is one Sentinel's opinion, and a failover also needs a quorum and a vote."
            .into(),
    }
}

fn akka(choice: &Choice, interval_ms: u64) -> Translation {
    let ours = policy_flags::settings(choice.point.candidate.policy, interval_ms * MS);
    let line = |(name, value): &(&str, f64)| {
        let (key, unit) = match *name {
            "phi_threshold" => ("threshold", ""),
            "phi_min_std_ms" => ("min-std-deviation", " ms"),
            "phi_pause_ms" => ("acceptable-heartbeat-pause", " ms"),
            "window" => ("max-sample-size", ""),
            _ => return None,
        };
        Some(format!("{key} = {}{unit}", decimals(*value, 0)))
    };
    let lines = [format!("heartbeat-interval = {interval_ms} ms")].into_iter();
    let lines = lines.chain(ours.iter().filter_map(line));
    Translation {
        settings: lines.map(|line| format!("akka.cluster.failure-detector.{line}")).collect(),
        caveat: "Akka runs the same phi, but approximates the normal distribution, which declares about 0.4 \
                 of a deviation sooner. It looks for unreachable members only once a second. Add the JVM's \
                 longest pause for garbage collection, which a trace cannot show."
            .into(),
    }
}

impl OtherSystem {
    fn resembles(self, curve: &Curve) -> bool {
        match (self, curve.template()) {
            (Self::Akka, template) => matches!(template, PolicyTemplate::PhiWithPause),
            (_, template) => matches!(template, PolicyTemplate::Fixed) && curve.multiple() == 1,
        }
    }

    /// Writes on the page, and returns the same for programs.
    pub(super) fn explain(
        self,
        search: &AdviceSearch,
        curves: &[Curve],
        page: &mut ReportPage,
    ) -> Value {
        let name = SYSTEMS.iter().find(|(_, system)| *system == self).map_or("", |(name, _)| name);
        page.heading(format!("For {name}"));
        let alike = search.choose_among(curves.iter().filter(|curve| self.resembles(curve)));
        let Some(choice) = alike.filter(|choice| search.in_time(choice)) else {
            page.text("No detector like its own meets the budget.");
            return json!({ "system": name, "status": "none", "settings": [] });
        };
        let needs = LinkNeeds {
            interval_ms: search.interval_ms * u64::from(choice.point.candidate.multiple),
            timeout_ms: choice.point.candidate.timeout_ms,
            round_trip_ms: 2.0 * search.recording.one_way_ms,
        };
        let Translation { settings, caveat } = match self {
            Self::Etcd => etcd(needs),
            Self::Serf => serf(needs),
            Self::Sentinel => sentinel(needs),
            Self::Akka => akka(&choice, needs.interval_ms),
        };
        let (status, opening) = match choice.is_proven {
            _ if settings.is_empty() => ("none", "None of its settings suits this link."),
            true => ("met", "These settings meet the budget:"),
            false => ("unproven", "These settings made no mistake, but are unproven:"),
        };
        page.text(opening);
        settings.iter().for_each(|line| page.text(format!("    {line}")));
        page.text(&caveat);
        json!({ "system": name, "status": status, "settings": settings, "caveat": caveat })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs(interval_ms: u64, timeout_ms: u64, round_trip_ms: f64) -> LinkNeeds {
        LinkNeeds { interval_ms, timeout_ms, round_trip_ms }
    }

    #[test]
    fn etcd_gets_whole_ticks_within_its_own_limits() {
        let election = |needs| Some(etcd(needs).settings.first()?.rsplit_once(' ')?.1.to_owned());
        assert_eq!(election(needs(100, 1234, 1.0)).unwrap(), "1400");
        assert_eq!(election(needs(100, 150, 1.0)).unwrap(), "500");
        assert_eq!(election(needs(100, 150, 130.0)).unwrap(), "1300");
        assert_eq!(election(needs(1000, 49_500, 1.0)), None);
    }

    #[test]
    fn serf_gets_the_quickest_profile_that_waits_long_enough() {
        let profile =
            |timeout_ms, round_trip_ms| serf(needs(100, timeout_ms, round_trip_ms)).settings;
        assert_eq!(profile(3000, 1.0), ["-profile local"]);
        assert_eq!(profile(3001, 1.0), ["-profile lan"]);
        assert_eq!(profile(500, 300.0), ["-profile wan"]);
        assert!(profile(30_001, 1.0).is_empty());
    }
}
