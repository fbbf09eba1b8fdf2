//! The policies behind one interface: heartbeats in, a deadline out.

use super::chen::Chen;
use super::phi::{self, Phi};
use super::settings::Settings;
use kvnode_support::os::clock::{MS, Nanos, span};
use serde::{Deserialize, Serialize};
use std::str::FromStr;
use std::time::Duration;

const DEFAULT_WINDOW: usize = 200;

/// How a detector turns heartbeats into a deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy(Rule);

/// A [`Policy`] with its parameters in view. They are private there, so that they can change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// See [`Policy::fixed`].
    Fixed,
    /// See [`Policy::phi`].
    Phi {
        /// The value of phi that means death.
        threshold: f64,
        /// How many deviations past the mean gap phi reaches the threshold.
        deviations: f64,
        /// The least deviation to assume; `None` for the default.
        min_deviation: Option<Nanos>,
        /// The silence that is allowed on top of what the gaps suggest.
        pause: Nanos,
        /// How many gaps are remembered.
        window: usize,
    },
    /// See [`Policy::chen`].
    Chen {
        /// The wait past the expected arrival.
        margin: Nanos,
        /// How many arrivals are remembered.
        window: usize,
    },
}

/// Which policy, without its parameters. Code that treats policies differently matches on this, so
/// that a new policy does not compile until every such place handles it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PolicyKind {
    /// A fixed timeout.
    Fixed,
    /// The phi accrual detector.
    Phi,
    /// Chen's expected arrival, plus a margin.
    Chen,
}

impl PolicyKind {
    /// In the order of the help and of reports.
    pub const ALL: [Self; 3] = [Self::Fixed, Self::Phi, Self::Chen];

    /// As in `--policy` and in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Phi => "phi",
            Self::Chen => "chen",
        }
    }
}

impl FromStr for PolicyKind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|kind| kind.name() == text);
        known.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

impl Policy {
    /// Dead after the timeout's worth of silence.
    pub fn fixed() -> Self {
        Self(Rule::Fixed)
    }

    /// The phi accrual detector: dead when the chance that a live peer would be silent this long
    /// falls to 10<sup>-threshold</sup>. 8 is usual; it is held between 0.5 and 1000.
    pub fn phi(threshold: f64) -> Self {
        let threshold = if threshold.is_nan() { 8.0 } else { threshold.clamp(0.5, 1000.0) };
        let deviations = phi::deviations_at(threshold);
        Self(Rule::Phi {
            threshold,
            deviations,
            min_deviation: None,
            pause: 0,
            window: DEFAULT_WINDOW,
        })
    }

    /// Chen's detector: dead `margin` after the next heartbeat was expected.
    pub fn chen(margin: Duration) -> Self {
        Self(Rule::Chen { margin: span(margin), window: DEFAULT_WINDOW })
    }

    /// How many heartbeats an adaptive policy remembers (200; at least 2). More is steadier, and
    /// slower to follow a change.
    #[must_use]
    pub fn window(mut self, heartbeats: usize) -> Self {
        match &mut self.0 {
            Rule::Phi { window, .. } | Rule::Chen { window, .. } => *window = heartbeats.max(2),
            Rule::Fixed => {}
        }
        self
    }

    /// The least deviation that phi assumes (a tenth of the interval, and at least 10 ms). Without
    /// a floor, a very steady link makes its first hiccup look like death.
    #[must_use]
    pub fn min_deviation(mut self, floor: Duration) -> Self {
        if let Rule::Phi { min_deviation, .. } = &mut self.0 {
            *min_deviation = Some(span(floor));
        }
        self
    }

    /// A pause that phi accepts on top of the gaps that it has seen (none unless set), like Akka's
    /// `acceptable-heartbeat-pause`. It covers what is too rare to be learned, such as a garbage
    /// collection or an outage, and delays each verdict on silence by as much.
    #[must_use]
    pub fn acceptable_pause(mut self, allowance: Duration) -> Self {
        if let Rule::Phi { pause, .. } = &mut self.0 {
            *pause = span(allowance);
        }
        self
    }

    /// How late an adaptive policy lets a heartbeat be on a perfectly steady link.
    pub(super) fn least_margin(self, interval: Nanos) -> Option<Nanos> {
        match self.0 {
            Rule::Fixed => None,
            Rule::Phi { deviations, min_deviation, pause, .. } => {
                let floor = min_deviation.unwrap_or(Rule::default_min_deviation(interval));
                Some(pause.saturating_add((deviations * floor as f64) as Nanos))
            }
            Rule::Chen { margin, .. } => Some(margin),
        }
    }
}

impl From<Policy> for Rule {
    fn from(policy: Policy) -> Self {
        policy.0
    }
}

impl Rule {
    /// Which policy it is.
    pub fn kind(&self) -> PolicyKind {
        match self {
            Self::Fixed => PolicyKind::Fixed,
            Self::Phi { .. } => PolicyKind::Phi,
            Self::Chen { .. } => PolicyKind::Chen,
        }
    }

    /// As in `--policy` and in the log.
    pub fn name(&self) -> &'static str {
        self.kind().name()
    }

    /// Phi's floor on the deviation, unless the user sets one.
    pub fn default_min_deviation(interval: Nanos) -> Nanos {
        (interval / 10).max(10 * MS)
    }
}

/// A policy, with what it has learned from one peer's heartbeats.
#[derive(Clone, Debug)]
pub enum Estimator {
    Fixed(Nanos),
    Phi(Box<Phi>),
    Chen(Box<Chen>),
}

impl Estimator {
    pub fn new(settings: &Settings) -> Self {
        let &Settings { policy, interval, timeout, .. } = settings;
        match policy.0 {
            Rule::Fixed => Self::Fixed(timeout),
            Rule::Phi { deviations, min_deviation, pause, window, .. } => {
                let floor = min_deviation.unwrap_or(Rule::default_min_deviation(interval));
                Self::Phi(Box::new(Phi::new(interval, deviations, floor, window).with_pause(pause)))
            }
            Rule::Chen { margin, window } => {
                Self::Chen(Box::new(Chen::new(interval, margin, window)))
            }
        }
    }

    /// Takes a heartbeat, and returns the time at which the peer is dead unless another comes.
    /// `seq` counts the sender's intervals.
    pub fn next_deadline(&mut self, now: Nanos, seq: Option<u64>) -> Nanos {
        match self {
            Self::Fixed(timeout) => now.saturating_add(*timeout),
            Self::Phi(phi) => phi.next_deadline(now),
            Self::Chen(chen) => chen.next_deadline(now, seq),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::SECOND;
    use kvnode_values::rng::Rng;

    const INTERVAL: Nanos = 100 * MS;

    fn adaptive() -> [Policy; 2] {
        [Policy::phi(8.0), Policy::chen(Duration::from_millis(50))]
    }

    fn estimator(policy: Policy, interval: Nanos) -> Estimator {
        Estimator::new(
            &Settings::new(Duration::from_nanos(interval), Duration::ZERO).policy(policy),
        )
    }

    /// Feeds heartbeats `seqs`, each `shift` after its slot. Returns the silence allowed after the
    /// last one.
    fn feed(estimator: &mut Estimator, seqs: std::ops::Range<u64>, shift: Nanos) -> Nanos {
        let allowed_silence = |seq| {
            let at = seq * INTERVAL + shift;
            estimator.next_deadline(at, Some(seq)).saturating_sub(at)
        };
        seqs.map(allowed_silence).fold(0, |_, last| last)
    }

    #[test]
    fn no_kind_is_left_out_of_the_list_of_all() {
        // The derived parser knows every variant, and names them all when it refuses a word.
        let refusal = serde_json::from_str::<PolicyKind>("\"?\"").unwrap_err().to_string();
        let variants: Vec<_> = refusal.split('`').skip(3).step_by(2).collect();
        assert_eq!(variants, PolicyKind::ALL.map(PolicyKind::name));
    }

    #[test]
    fn a_steady_peer_stays_alive_at_any_interval() {
        for policy in adaptive() {
            for interval in [10 * MS, 5 * SECOND] {
                let mut estimator = estimator(policy, interval);
                let (mut rng, mut deadline) = (Rng::new(1), Nanos::MAX);
                for seq in 0..5000 {
                    let at = seq * interval + rng.below(4 * MS);
                    assert!(at < deadline, "{policy:?} at {seq}");
                    deadline = estimator.next_deadline(at, Some(seq));
                }
            }
        }
    }

    #[test]
    fn an_outage_and_its_backlog_leave_the_deadline_where_it_was() {
        for policy in adaptive() {
            let mut estimator = estimator(policy, INTERVAL);
            let before = feed(&mut estimator, 0..300, 0);
            for seq in 300..900 {
                estimator.next_deadline(900 * INTERVAL - 1000 + seq, Some(seq));
            }
            let after = feed(&mut estimator, 900..903, 0);
            assert!(after.abs_diff(before) < 2 * MS, "{policy:?}: {before} became {after}");
        }
    }

    #[test]
    fn chen_expects_the_next_slot_however_late_the_last_heartbeat_was() {
        let mut estimator = estimator(adaptive()[1], INTERVAL);
        assert_eq!(feed(&mut estimator, 0..200, 0), 150 * MS);
        assert!(feed(&mut estimator, 200..201, 40 * MS).abs_diff(110 * MS) < MS);
    }

    #[test]
    fn chen_follows_a_schedule_that_moved_and_a_sequence_that_jumped() {
        let mut estimator = estimator(adaptive()[1], INTERVAL);
        feed(&mut estimator, 0..200, 0);
        assert_eq!(feed(&mut estimator, 200..203, 60 * SECOND), 150 * MS);
        let now = 81 * SECOND;
        assert_eq!(estimator.next_deadline(now, Some(u64::MAX)), now + 150 * MS);
    }

    #[test]
    fn an_acceptable_pause_adds_itself_to_phi_s_deadline_before_and_after_it_is_used() {
        let mut plain = estimator(Policy::phi(8.0), INTERVAL);
        let mut patient =
            estimator(Policy::phi(8.0).acceptable_pause(Duration::from_secs(3)), INTERVAL);
        for seqs in [0..300, 320..321, 321..330] {
            assert_eq!(feed(&mut patient, seqs.clone(), 0), feed(&mut plain, seqs, 0) + 3 * SECOND);
        }
    }

    #[test]
    fn phi_learns_that_a_link_has_become_jittery() {
        let mut estimator = estimator(Policy::phi(8.0), INTERVAL);
        let calm = feed(&mut estimator, 0..300, 0);
        let mut rng = Rng::new(2);
        let rough = (300..600).map(|seq| feed(&mut estimator, seq..seq + 1, rng.below(90 * MS)));
        assert!(rough.fold(0, |_, last| last) > calm + 100 * MS);
    }
}
