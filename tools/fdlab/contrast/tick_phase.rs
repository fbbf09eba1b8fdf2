//! Finds a detector whose checks tick in step with its pings.
//!
//! Its deadline then always falls at the same point between two checks, so its overshoot is an
//! accident of the timeout. It shows when the timeout is changed by part of a tick.

use fdlab_model::judge::trial::Trial;
use fdlab_model::stats::Sorted;
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// Added to the timeout, one in each extra trial. Most are no multiple of any usual tick.
pub(crate) const EXTRA_TIMEOUTS_MS: [u64; 5] = [3, 4, 6, 7, 13];
const FEWEST_TRIALS: usize = 5;
/// The length of the mean of points on a circle: 1 if all are the same, and near 0 for random ones.
const BUNCHED_FROM: f64 = 0.9;
/// More than a log in milliseconds can be out.
const MOVED_FROM_US: f64 = 1500.0;

/// A variant's median overshoot at other timeouts, which differs from that in the comparison.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct TicksInStep {
    pub other_overshoot_us: f64,
}

/// Where within one check interval all of a variant's verdicts fall.
pub(crate) struct SteadyOvershoot {
    overshoot_us: f64,
    tick_us: f64,
}

impl SteadyOvershoot {
    /// `None` if they spread, or if the variant says that it wakes at the deadline.
    pub(crate) fn of(trials: &[Trial]) -> Option<Self> {
        let settings = trials.iter().find_map(Trial::settings).unwrap_or_default();
        let steady = Self::among(&overshoots_us(trials), settings.check_interval_ms() * 1000.0);
        steady.filter(|_| !settings.wakes_at_deadline())
    }

    fn among(overshoots_us: &Sorted, tick_us: f64) -> Option<Self> {
        let angles: Vec<_> = overshoots_us.values().iter().map(|us| TAU * us / tick_us).collect();
        let mean =
            |of: fn(f64) -> f64| angles.iter().copied().map(of).sum::<f64>() / angles.len() as f64;
        let [sin, cos] = [f64::sin, f64::cos].map(mean);
        let is_steady = angles.len() >= FEWEST_TRIALS && sin.hypot(cos) >= BUNCHED_FROM;
        is_steady.then(|| Self { overshoot_us: sin.atan2(cos) / TAU * tick_us, tick_us })
    }

    /// `others_us` are the overshoots at the other timeouts. One that wakes at its deadline stays as it was.
    pub(crate) fn judge(&self, others_us: &Sorted) -> Option<TicksInStep> {
        let moved_us = |us: &f64| {
            let ahead_us = (us - self.overshoot_us).rem_euclid(self.tick_us);
            ahead_us.min(self.tick_us - ahead_us)
        };
        let moved_us = others_us.values().iter().map(moved_us).collect::<Sorted>().median()?;
        (moved_us > MOVED_FROM_US)
            .then_some(TicksInStep { other_overshoot_us: others_us.median()? })
    }
}

pub(crate) fn overshoots_us(trials: &[Trial]) -> Sorted {
    trials.iter().filter_map(Trial::overshoot_us).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK_US: f64 = 10_000.0;

    fn steady(overshoots_us: [f64; 5]) -> Option<SteadyOvershoot> {
        SteadyOvershoot::among(&overshoots_us.into_iter().collect(), TICK_US)
    }

    #[test]
    fn an_overshoot_that_follows_the_timeout_is_an_accident_of_phase() {
        // Each check comes just after the deadline, or misses it and waits a whole tick.
        let lucky = steady([100.0, 150.0, 9950.0, 120.0, 80.0]).unwrap();
        let next_tick_us = |ms: u64| (100.0 - 1000.0 * ms as f64).rem_euclid(TICK_US);
        let others_us = EXTRA_TIMEOUTS_MS.into_iter().map(next_tick_us).collect();
        assert_eq!(lucky.judge(&others_us).unwrap().other_overshoot_us, 6100.0);
        assert!(lucky.judge(&[90.0, 140.0, 4000.0, 110.0, 95.0].into_iter().collect()).is_none());
    }

    #[test]
    fn overshoots_spread_over_the_tick_are_not_steady() {
        assert!(steady([500.0, 2500.0, 4000.0, 6500.0, 9000.0]).is_none());
    }
}
