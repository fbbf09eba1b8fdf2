//! One variant's trials, and the figures that follow from them.

use super::tick_phase::TicksInStep;
use fdlab_model::estimate::Estimate;
use fdlab_model::judge::evidence::HeartbeatSamples;
use fdlab_model::judge::outcome::{OutcomeCounts, Trial};
use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::quantile_interval::BlockedSamples;
use fdlab_model::setup::Usage;
use fdlab_model::stats::Sorted;

/// One implementation in a comparison, and its trials so far.
#[derive(Default)]
pub(super) struct Variant {
    pub name: String,
    pub command: String,
    /// The index of the variant that its ratios are taken against.
    pub baseline: usize,
    pub trials: Vec<Trial>,
    pub ticks_in_step: Option<TicksInStep>,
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

    /// As it stands in a sentence.
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Overshoot => "overshoot",
            Self::WakeLate => "wake lateness",
            Self::PeriodError => "ping period error",
            Self::RoundTrip => "round trip",
        }
    }

    fn of(self, trial: &Trial) -> Vec<f64> {
        let valid =
            trial.evidence.detector.samples.as_ref().filter(|_| trial.outcome.reason().is_none());
        let many =
            |pick: fn(&HeartbeatSamples) -> &Vec<f64>| valid.map(pick).cloned().unwrap_or_default();
        match self {
            Self::Overshoot => trial.overshoot_us().into_iter().collect(),
            Self::WakeLate => trial.wake_late_us().into_iter().collect(),
            Self::PeriodError => many(|samples| &samples.period_error_us),
            Self::RoundTrip => many(|samples| &samples.round_trip_us),
        }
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
        Trial::resolution_us(&self.trials)
    }

    pub(super) fn shown_name(&self) -> String {
        format!("{}{}", self.name, if self.resolution_us() > 1.0 { " (ms resolution)" } else { "" })
    }

    /// A block for each trial, since the samples of one process are not independent.
    pub(super) fn samples(&self, metric: Metric) -> BlockedSamples {
        self.trials.iter().map(|trial| metric.of(trial)).collect()
    }

    /// For a metric of which it has no sample.
    pub(super) fn why_no_samples(&self, metric: Metric) -> &'static str {
        let counts = self.counts();
        match metric {
            _ if counts.valid() == 0 => "no trial is valid",
            Metric::PeriodError | Metric::RoundTrip => "its log has too few pings or acks",
            _ if counts.detected == 0 => "it detected no lasting fault",
            _ if self.saw_crashes() => "it declared on crash evidence",
            Metric::Overshoot | Metric::WakeLate => "it does not log this",
        }
    }

    pub(super) fn counts(&self) -> OutcomeCounts {
        OutcomeCounts::of(&self.trials)
    }

    pub(super) fn latency_ms(&self) -> Sorted {
        self.trials.iter().filter_map(|trial| Some(trial.latency()?.best_ms())).collect()
    }

    pub(super) fn median_latency_ms(&self, risk: f64) -> Option<Estimate> {
        let interval_ms = self.trials.first()?.timing?.interval_ms as f64;
        let detected: Vec<_> = self.trials.iter().filter_map(Trial::phased_latency).collect();
        CentredLatencies::new(&detected, interval_ms).median(risk)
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
}
