//! Akka Cluster's rule, from `PhiAccrualFailureDetector.scala`.

use super::link::{Gap, Link};
use super::{Judgement, System};
use kvnode_detector::detect::Window;

const THRESHOLD: u32 = 8;
/// Where phi reaches that threshold on the logistic curve that Akka takes for the normal one.
const DEVIATIONS: f64 = 5.226;
const MIN_DEVIATION_MS: f64 = 100.0;
const SAMPLES: usize = 1000;
/// It warns of each gap that reaches two thirds of the pause. With this, that takes a lost heartbeat.
const LEAST_PAUSE_INTERVALS: u64 = 3;
/// How often it looks for unreachable members.
const CHECK_MS: f64 = 1000.0;

/// Phi with an acceptable pause. Unlike ours, it learns the gaps that the pause excuses.
#[derive(Clone, Copy)]
pub(super) struct Akka {
    interval_ms: u64,
    pause_ms: u64,
}

impl Akka {
    /// It starts from a mean of one interval, and a deviation of a quarter of it.
    fn first_gaps(self) -> Window {
        let mut gaps = Window::new(SAMPLES);
        [0.75, 1.25].into_iter().for_each(|share| gaps.push(share * self.interval_ms as f64));
        gaps
    }

    /// Returns the silence that it allowed.
    fn learn(self, gaps: &mut Window, gap_ms: f64) -> f64 {
        let allowed_ms = gaps.mean()
            + self.pause_ms as f64
            + DEVIATIONS * gaps.deviation().max(MIN_DEVIATION_MS);
        if gap_ms < allowed_ms {
            gaps.push(gap_ms);
        }
        allowed_ms
    }
}

impl System for Akka {
    const NAME: &str = "akka";
    const METHOD: &str = "Akka's phi fires at 5.23 deviations, learns the gaps that its pause excuses, and is \
        checked once a second. Each outage is doubled, as TCP's backoff can do. The JVM's garbage collection \
        pauses it too, which a recording cannot show.";

    fn waiting(wait_ms: f64, Link { interval_ms, .. }: Link) -> Option<Self> {
        let pause_ms = (wait_ms.ceil() as u64).max(LEAST_PAUSE_INTERVALS * interval_ms);
        Some(Self { interval_ms, pause_ms })
    }

    fn wait_ms(self) -> f64 {
        self.pause_ms as f64
    }

    /// A long gap makes it more patient. So its mistakes are judged as if it had met each outage at
    /// its shortest, and its slowness as if at its longest.
    fn rule(self, link: Link) -> impl FnMut(Gap) -> Judgement {
        let (mut eager, mut patient) = (self.first_gaps(), self.first_gaps());
        move |gap| {
            let silence_ms = link.tcp_silence_ms(gap);
            let allowed_ms = self.learn(&mut eager, gap.length_ms);
            let longest_wait_ms = self.learn(&mut patient, silence_ms).max(allowed_ms) + CHECK_MS;
            Judgement { silence_ms, allowed_ms, longest_wait_ms }
        }
    }

    fn settings(self) -> Vec<String> {
        let lines = [
            format!("heartbeat-interval = {} ms", self.interval_ms),
            format!("threshold = {THRESHOLD}"),
            format!("min-std-deviation = {MIN_DEVIATION_MS} ms"),
            format!("acceptable-heartbeat-pause = {} ms", self.pause_ms),
            format!("max-sample-size = {SAMPLES}"),
        ];
        lines.map(|line| format!("akka.cluster.failure-detector.{line}")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::super::link::made::*;
    use super::*;

    #[test]
    fn phi_reaches_the_threshold_at_the_stated_deviations() {
        let odds = (DEVIATIONS * (1.5976 + 0.070566 * DEVIATIONS.powi(2))).exp();
        assert!(((1.0 + odds).log10() - f64::from(THRESHOLD)).abs() < 0.001);
    }

    #[test]
    fn it_learns_a_gap_that_the_pause_excused_and_none_that_it_declared() {
        let link = link(1000, 1.0);
        let allowed_after = |gap_ms| {
            let mut rule = Akka { interval_ms: 1000, pause_ms: 10_000 }.rule(link);
            for _ in 0..2 * SAMPLES {
                rule(steady(link));
            }
            rule(outage(link, gap_ms));
            rule(steady(link)).allowed_ms.round()
        };
        assert_eq!(allowed_after(20_000.0), 1000.0 + 10_000.0 + 523.0);
        // One gap in 1,000 that is 10 s too long adds 10 ms to the mean, and makes the deviation 316.
        assert_eq!(allowed_after(11_000.0), 1010.0 + 10_000.0 + 1652.0);
    }
}
