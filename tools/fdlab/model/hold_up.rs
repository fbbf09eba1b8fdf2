//! Why something was late, judged by the kernel's counters around it.

use serde::{Deserialize, Serialize};

/// The kernel counts stolen time in steps of this length.
pub const STEAL_STEP_US: f64 = 10_000.0;
/// Threads wait this long for a core on any machine, so the counters cannot explain less.
const LEAST_EXPLAINED_US: f64 = 200.0;
/// The host is ruled out for lateness that adds up to this many times all that it may have taken.
const BEYOND_THE_HOST: f64 = 5.0;

/// What kept a node from being on time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LateCause {
    Waited,
    Throttled,
    Host,
    /// Nothing outside it did.
    Timer,
    #[default]
    Unknown,
}

impl LateCause {
    /// As in a CSV file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waited => "waited",
            Self::Throttled => "throttled",
            Self::Host => "host",
            Self::Timer => "timer",
            Self::Unknown => "unknown",
        }
    }

    /// As a clause.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Waited => "a thread waited for a core",
            Self::Throttled => "its cgroup was throttled",
            Self::Host => "the host took the core",
            Self::Timer => "the program's own timer was late",
            Self::Unknown => "the cause is unknown",
        }
    }
}

/// How far the counters moved in a span of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HoldUps {
    /// The most that any one of the node's threads waited for a core; `None` if that is not known.
    pub waited_us: Option<f64>,
    pub throttled_us: f64,
    /// `None` on a machine whose cores have never been taken.
    pub stolen_us: Option<f64>,
}

impl HoldUps {
    /// Of a lateness within the span. A counter must account for half of it.
    pub fn cause(self, late_us: f64) -> LateCause {
        self.outside_cause(late_us).unwrap_or(match self.stolen_us {
            // The host may have taken nearly a step unseen.
            Some(_) if late_us < 2.0 * STEAL_STEP_US => LateCause::Unknown,
            _ => LateCause::Timer,
        })
    }

    /// `None` if the counters show nothing.
    fn outside_cause(self, late_us: f64) -> Option<LateCause> {
        let (enough, stolen_us) = (late_us / 2.0, self.stolen_us.unwrap_or(0.0));
        // Threads wait while the host has their core, so what it surely took comes first.
        let surely_stolen_us = stolen_us - STEAL_STEP_US;
        Some(match self.waited_us {
            _ if late_us < LEAST_EXPLAINED_US => LateCause::Unknown,
            _ if self.throttled_us >= enough => LateCause::Throttled,
            _ if surely_stolen_us >= enough => LateCause::Host,
            Some(waited_us) if waited_us >= enough => LateCause::Waited,
            _ if stolen_us > 0.0 && stolen_us + STEAL_STEP_US >= enough => LateCause::Host,
            Some(_) => return None,
            None => LateCause::Unknown,
        })
    }
}

/// The causes of all the late samples of a run, in which the host took `stolen_us`. Together they can
/// rule the host out where one alone cannot.
pub fn causes(samples: &[(f64, HoldUps)], stolen_us: f64) -> Vec<LateCause> {
    let unexplained = samples.iter().filter(|(late_us, it)| it.outside_cause(*late_us).is_none());
    let unexplained_us: f64 = unexplained.map(|(late_us, _)| late_us).sum();
    let is_beyond_the_host = unexplained_us >= BEYOND_THE_HOST * (stolen_us + STEAL_STEP_US);
    let cause = |&(late_us, hold_ups): &(f64, HoldUps)| match is_beyond_the_host {
        true => hold_ups.outside_cause(late_us).unwrap_or(LateCause::Timer),
        false => hold_ups.cause(late_us),
    };
    samples.iter().map(cause).collect()
}

#[cfg(test)]
mod tests {
    use super::LateCause::*;
    use super::*;

    fn in_ms(waited: f64, throttled: f64, stolen: f64) -> HoldUps {
        let [waited, throttled_us, stolen] = [waited, throttled, stolen].map(|ms| ms * 1000.0);
        HoldUps { waited_us: Some(waited), throttled_us, stolen_us: Some(stolen) }
    }

    #[test]
    fn a_cause_is_named_only_if_its_counter_can_account_for_the_lateness() {
        for (late_ms, hold_ups, cause) in [
            (4.0, in_ms(3.9, 0.0, 0.0), Waited),
            (4.0, in_ms(3.9, 0.0, 10.0), Waited),
            (40.0, in_ms(39.0, 41.0, 0.0), Throttled),
            (40.0, in_ms(39.0, 0.0, 40.0), Host),
            (4.0, in_ms(0.1, 0.0, 10.0), Host),
            (90.0, in_ms(4.0, 1.0, 10.0), Timer),
            (4.0, in_ms(0.1, 0.0, 0.0), Unknown),
            (4.0, HoldUps { stolen_us: None, ..in_ms(0.1, 0.0, 0.0) }, Timer),
            (90.0, HoldUps::default(), Unknown),
            (0.1, in_ms(3.9, 0.0, 0.0), Unknown),
        ] {
            assert_eq!(hold_ups.cause(late_ms * 1000.0), cause, "{late_ms} ms, {hold_ups:?}");
        }
    }

    #[test]
    fn many_short_delays_rule_out_a_host_that_took_little() {
        let samples = [(4000.0, in_ms(0.1, 0.0, 0.0)); 50];
        assert_eq!(causes(&samples, 20_000.0), [Timer; 50]);
        assert_eq!(causes(&samples, 100_000.0), [Unknown; 50]);
    }
}
