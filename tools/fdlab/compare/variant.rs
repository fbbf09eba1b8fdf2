//! Variants side by side: distributions, and ratios with their uncertainty.

use crate::model::setup::Usage;
use crate::model::stats::{Sorted, bootstrap};
use crate::render::distribution::SHARES;
use crate::trial::judge::evidence::HeartbeatSamples;
use crate::trial::judge::outcome::{OutcomeCounts, Trial};
use kvnode::internal::base::rng::Rng;

/// One implementation in a comparison, and its trials so far.
pub(super) struct Variant {
    pub name: String,
    pub command: String,
    /// The index of the variant that its ratios are taken against.
    pub baseline: usize,
    pub trials: Vec<Trial>,
}

/// A measure of timing, in microseconds, whose distribution is compared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Metric {
    Overshoot,
    WakeLate,
    PeriodError,
    RoundTrip,
}

impl Metric {
    pub(super) const ALL: [Self; 4] =
        [Self::Overshoot, Self::WakeLate, Self::PeriodError, Self::RoundTrip];

    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Overshoot => "overshoot_us",
            Self::WakeLate => "wake_late_us",
            Self::PeriodError => "period_error_us",
            Self::RoundTrip => "rtt_us",
        }
    }

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Overshoot => "Overshoot past the deadline",
            Self::WakeLate => "Lateness of the declaring wake",
            Self::PeriodError => "Ping period error",
            Self::RoundTrip => "Round trip",
        }
    }
}

/// A variant's quantile over its baseline's, with its 95% interval from `low` to `high`.
#[derive(Debug)]
pub(super) struct Ratio {
    pub share: f64,
    pub value: f64,
    pub low: f64,
    pub high: f64,
    pub enough_samples: bool,
    /// A side was below the logs' resolution and was counted as one unit of it.
    pub at_resolution: bool,
}

impl Ratio {
    pub(super) fn significant(&self) -> bool {
        self.low > 1.0 || self.high < 1.0
    }
}

/// The three parts that add up to the mean detection latency.
pub(super) struct LatencyParts {
    /// From the fault to the deadline: the timeout less the time since the last ack.
    pub phase_ms: f64,
    /// These two are unknown when the variant does not log its planned wake.
    pub tick_ms: Option<f64>,
    pub scheduler_ms: Option<f64>,
}

impl Variant {
    /// A variant that logs only `ts_ms` is known to the millisecond.
    pub(super) fn resolution_us(&self) -> f64 {
        let coarse = |trial: &Trial| {
            trial.evidence.detector.last_event.is_some_and(|at| at.mono_us.is_none())
        };
        if self.trials.iter().any(coarse) { 1000.0 } else { 1.0 }
    }

    /// The samples of each trial that has any.
    fn groups(&self, metric: Metric) -> Vec<Vec<f64>> {
        let of = |trial: &Trial| {
            let valid = trial
                .evidence
                .detector
                .samples
                .as_ref()
                .filter(|_| trial.outcome.reason().is_none());
            let many = |pick: fn(&HeartbeatSamples) -> &Vec<f64>| {
                valid.map(pick).cloned().unwrap_or_default()
            };
            match metric {
                Metric::Overshoot => trial.overshoot_us().into_iter().collect(),
                Metric::WakeLate => trial.wake_late_us().into_iter().collect(),
                Metric::PeriodError => many(|samples| &samples.period_error_us),
                Metric::RoundTrip => many(|samples| &samples.round_trip_us),
            }
        };
        self.trials.iter().map(of).filter(|group| !group.is_empty()).collect()
    }

    pub(super) fn samples(&self, metric: Metric) -> Sorted {
        self.groups(metric).into_iter().flatten().collect()
    }

    pub(super) fn counts(&self) -> OutcomeCounts {
        OutcomeCounts::of(&self.trials)
    }

    pub(super) fn latency_ms(&self) -> Sorted {
        self.trials.iter().filter_map(|trial| Some(trial.latency()?.best_ms())).collect()
    }

    pub(super) fn usage(&self, figure: fn(Usage) -> f64) -> Option<f64> {
        let usages =
            self.trials.iter().filter_map(|trial| trial.evidence.injector.end.as_ref()?.usage);
        usages.map(figure).collect::<Sorted>().median()
    }

    /// Whether any verdict came on crash evidence, and so without a deadline.
    pub(super) fn saw_crashes(&self) -> bool {
        self.trials.iter().any(|trial| trial.latency().is_some() && trial.cause().is_crash())
    }

    pub(super) fn latency_parts(&self) -> Option<LatencyParts> {
        if self.saw_crashes() {
            return None;
        }
        let mean_ms = |us: fn(&Trial) -> Option<f64>| {
            Some(self.trials.iter().filter_map(us).collect::<Sorted>().mean()? / 1000.0)
        };
        let total_ms = self.latency_ms().mean()?;
        let overshoot_ms = mean_ms(Trial::overshoot_us)?;
        // A tick planned before the deadline may wake after it; only the part past it was lost.
        let scheduler_ms = mean_ms(|trial| Some(trial.wake_late_us()?.min(trial.overshoot_us()?)));
        let tick_ms = scheduler_ms.map(|late| overshoot_ms - late);
        Some(LatencyParts { phase_ms: total_ms - overshoot_ms, tick_ms, scheduler_ms })
    }

    /// At the coarser of the two resolutions, with bootstrap 95% intervals.
    pub(super) fn ratios(&self, baseline: &Self, metric: Metric, seed: u64) -> Vec<Ratio> {
        let ours = self.samples(metric);
        let theirs = baseline.samples(metric);
        if ours.count() < 2 || theirs.count() < 2 {
            return Vec::new();
        }
        let unit = self.resolution_us().max(baseline.resolution_us());
        let ratio = |ours: f64, theirs: f64| ours.max(unit) / theirs.max(unit);
        let rng = &mut Rng::new(seed);
        let draws = [self, baseline].map(|variant| bootstrap(&variant.groups(metric), SHARES, rng));
        let at = |(index, share): (usize, f64)| {
            let spread: Sorted =
                draws[0].iter().zip(&draws[1]).map(|(a, b)| ratio(a[index], b[index])).collect();
            let a = ours.quantile(share)?;
            let b = theirs.quantile(share)?;
            Some(Ratio {
                share,
                value: ratio(a, b),
                low: spread.quantile(0.025)?,
                high: spread.quantile(0.975)?,
                enough_samples: ours.supports(share) && theirs.supports(share),
                at_resolution: a.min(b) < unit,
            })
        };
        SHARES.into_iter().enumerate().filter_map(at).collect()
    }
}
