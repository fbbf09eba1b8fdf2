//! The accrual detector of Hayashibara, Défago, Yared and Katayama (2004).
//!
//! Phi is -log10 of the chance that the next heartbeat is still to come, with the gaps between
//! heartbeats taken as normally distributed. It only grows with silence, so a threshold on phi is
//! a deadline: the mean gap plus a fixed number of deviations. An allowance for pauses, as in Akka,
//! is added to that.

use super::window::Window;
use kvnode_support::os::clock::Nanos;
use std::f64::consts::{LN_10, PI};

/// Phi after a silence `z` deviations past the mean gap. Finite for any realistic `z`.
pub(crate) fn phi(z: f64) -> f64 {
    let log_density = -z * z / 2.0 - (2.0 * PI).ln() / 2.0;
    if z > 3.0 {
        // Laplace's continued fraction for the tail, kept in logarithms so it cannot underflow.
        let ratio = (1..=60).rev().fold(z, |rest, n| z + f64::from(n) / rest);
        return (ratio.ln() - log_density) / LN_10;
    } else if z < -3.0 {
        return -(-(10f64.powf(-phi(-z)))).ln_1p() / LN_10;
    }
    let (mut term, mut series) = (z, z);
    for n in 1..60 {
        term *= z * z / f64::from(2 * n + 1);
        series += term;
    }
    -(0.5 - log_density.exp() * series).log10()
}

/// How many deviations past the mean phi reaches `threshold`.
pub(crate) fn deviations_at(threshold: f64) -> f64 {
    let (mut low, mut high) = (0.0, 100.0);
    for _ in 0..50 {
        let middle = (low + high) / 2.0;
        if phi(middle) < threshold { low = middle } else { high = middle }
    }
    high
}

/// The phi policy's state for one peer: the recent gaps between its heartbeats.
#[derive(Clone, Debug)]
pub struct Phi {
    gaps: Window,
    interval: f64,
    deviations: f64,
    min_deviation: f64,
    /// Moves the deadline only. What is learned does not depend on it, so a pause that it excuses
    /// does not slow later verdicts.
    pause: Nanos,
    last: Option<Nanos>,
    /// Heartbeats that may still be queued behind an outage.
    backlog: u64,
}

impl Phi {
    pub fn new(interval: Nanos, deviations: f64, min_deviation: Nanos, window: usize) -> Self {
        let (interval, min_deviation) = (interval as f64, min_deviation as f64);
        // The first estimate: a mean of one interval, and a deviation of a quarter of it.
        let mut gaps = Window::new(window);
        gaps.push(interval * 0.75);
        gaps.push(interval * 1.25);
        Self { gaps, interval, deviations, min_deviation, pause: 0, last: None, backlog: 0 }
    }

    pub fn with_pause(self, pause: Nanos) -> Self {
        Self { pause, ..self }
    }

    fn allowed_silence(&self) -> f64 {
        self.gaps.mean() + self.deviations * self.gaps.deviation().max(self.min_deviation)
    }

    /// Learns from a heartbeat, and returns the next deadline.
    pub fn next_deadline(&mut self, now: Nanos) -> Nanos {
        if let Some(last) = self.last.replace(now) {
            let gap = now.saturating_sub(last) as f64;
            let allowed_silence = self.allowed_silence();
            if gap > allowed_silence {
                // An outage counts as the longest gap that was tolerable: enough to learn that a
                // link has got worse, too little to blind the detector afterwards.
                self.gaps.push(allowed_silence);
                self.backlog = (gap / self.interval) as u64;
            } else if self.backlog > 0 && gap < self.interval / 2.0 {
                self.backlog -= 1;
            } else {
                self.gaps.push(gap);
                self.backlog = 0;
            }
        }
        now.saturating_add(self.allowed_silence().max(self.interval) as Nanos)
            .saturating_add(self.pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::MS;

    #[test]
    fn phi_follows_the_normal_tail() {
        for (z, expected) in [(0.0, 2f64.log10()), (1.0, 0.79955), (3.0, 2.86970), (6.0, 9.00586)] {
            assert!((phi(z) - expected).abs() < 1e-4, "phi({z}) = {}", phi(z));
        }
        assert!(phi(1e9).is_finite() && phi(-1e9) == 0.0);
        assert!((deviations_at(8.0) - 5.612).abs() < 1e-3);
    }

    #[test]
    fn with_mean_1000_and_deviation_100_phi_reaches_2_87_after_1300_ms() {
        let mut detector = Phi::new(1000 * MS, deviations_at(2.8697), MS, 100);
        let (mut now, mut deadline) = (0, 0);
        for beat in 0..300 {
            now += if beat % 2 == 0 { 900 * MS } else { 1100 * MS };
            deadline = detector.next_deadline(now);
        }
        assert!((deadline - now).abs_diff(1300 * MS) < MS / 10);
    }
}
