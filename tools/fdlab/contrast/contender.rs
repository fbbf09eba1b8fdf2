//! One setup's trials, and the figures that follow from them.

use super::tick_phase::TicksInStep;
use fdlab_model::estimate::Estimate;
use fdlab_model::judge::evidence::HeartbeatSamples;
use fdlab_model::judge::trial::Trial;
use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::outcome::OutcomeCounts;
use fdlab_model::quantile_interval::BlockedSamples;
use fdlab_model::setup::Usage;
use fdlab_model::stats::Sorted;

/// One setup in a comparison.
#[derive(Default)]
pub(crate) struct Contender<'a> {
    pub name: String,
    /// The index of the one that its ratios are taken against.
    pub baseline: usize,
    pub trials: &'a [Trial],
    pub ticks_in_step: Option<TicksInStep>,
}

/// A measure of timing, in microseconds, whose distribution is compared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Metric {
    Overshoot,
    WakeLate,
    PeriodError,
    RoundTrip,
}

impl Metric {
    pub(crate) const ALL: [Self; 4] =
        [Self::Overshoot, Self::WakeLate, Self::PeriodError, Self::RoundTrip];

    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Overshoot => "overshoot_us",
            Self::WakeLate => "wake_late_us",
            Self::PeriodError => "period_error_us",
            Self::RoundTrip => "rtt_us",
        }
    }

    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Overshoot => "Overshoot past the deadline",
            Self::WakeLate => "Lateness of the declaring wake",
            Self::PeriodError => "Ping period error",
            Self::RoundTrip => "Round trip",
        }
    }

    /// As it stands in a sentence.
    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Overshoot => "overshoot",
            Self::WakeLate => "wake lateness",
            Self::PeriodError => "ping period error",
            Self::RoundTrip => "round trip",
        }
    }

    fn of(self, trial: &Trial) -> Vec<f64> {
        let valid =
            trial.evidence.detector.samples.as_ref().filter(|_| trial.why_invalid().is_none());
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
pub(crate) struct LatencyParts {
    /// From the fault to the deadline: the timeout less the time since the last ack.
    pub phase_ms: f64,
    /// These two are unknown when the variant does not log its planned wake.
    pub tick_ms: Option<f64>,
    pub scheduler_ms: Option<f64>,
}

impl Contender<'_> {
    /// A variant that logs only `ts_ms` is known to the millisecond.
    pub(crate) fn resolution_us(&self) -> f64 {
        Trial::resolution_us(self.trials)
    }

    pub(crate) fn shown_name(&self) -> String {
        format!("{}{}", self.name, if self.resolution_us() > 1.0 { " (ms resolution)" } else { "" })
    }

    /// A block for each trial, since the samples of one process are not independent.
    pub(crate) fn samples(&self, metric: Metric) -> BlockedSamples {
        self.trials.iter().map(|trial| metric.of(trial)).collect()
    }

    /// For a metric of which it has no sample.
    pub(crate) fn why_no_samples(&self, metric: Metric) -> &'static str {
        let counts = self.counts();
        match metric {
            _ if counts.valid() == 0 => "no trial is valid",
            Metric::PeriodError | Metric::RoundTrip => "its log has too few pings or acks",
            _ if counts.detected == 0 => "it detected no lasting fault",
            _ if self.saw_crashes() => "it declared on crash evidence",
            Metric::Overshoot | Metric::WakeLate => "it does not log this",
        }
    }

    pub(crate) fn counts(&self) -> OutcomeCounts {
        Trial::counts(self.trials)
    }

    pub(crate) fn latency_ms(&self) -> Sorted {
        self.trials.iter().filter_map(|trial| Some(trial.latency?.best_ms())).collect()
    }

    pub(crate) fn median_latency_ms(&self, risk: f64) -> Option<Estimate> {
        // Over a whole grid it would mean nothing.
        let timing = self.trials.first()?.timing;
        let interval_ms = timing
            .filter(|_| self.trials.iter().all(|it| it.timing == timing))?
            .interval_ms
            .to_f64();
        let detected: Vec<_> = self.trials.iter().filter_map(Trial::phased_latency).collect();
        CentredLatencies::new(&detected, interval_ms).median(risk)
    }

    pub(crate) fn usage(&self, figure: fn(Usage) -> f64) -> Option<f64> {
        let usages =
            self.trials.iter().filter_map(|trial| trial.evidence.injector.end.as_ref()?.usage);
        usages.map(figure).collect::<Sorted>().median()
    }

    /// Whether any verdict came on crash evidence, and so without a deadline.
    pub(crate) fn saw_crashes(&self) -> bool {
        self.trials.iter().any(|trial| trial.latency.is_some() && trial.cause().is_crash())
    }

    pub(crate) fn latency_parts(&self) -> Option<LatencyParts> {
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

#[cfg(test)]
pub(crate) mod tests {
    use fdlab_model::judge::evidence::{Declaration, RunEvidence};
    use fdlab_model::judge::trial::{Latency, Trial};
    use fdlab_model::lenient::LenientNumber;
    use fdlab_model::outcome::Outcome;
    use fdlab_model::record::{Extra, Moment};
    use kvnode_values::timing::Timing;

    /// A trial with a timeout of 400 ms. The times count from the fault.
    pub(crate) fn detected(last_ack_ms: f64, declared_ms: f64, wake_late_us: Option<f64>) -> Trial {
        let extra = Extra { wake_late_us: LenientNumber(wake_late_us), ..Default::default() };
        let mut evidence = RunEvidence::default();
        evidence.detector.last_ack = Some(Moment::wall(last_ack_ms));
        evidence.detector.declared = Some(Declaration { at: Moment::wall(declared_ms), extra });
        Trial {
            run_id: String::new(),
            folder: Default::default(),
            detector_log: None,
            timing: Some(Timing::whole(100, 400)),
            outcome: Outcome::Detected,
            latency: Some(Latency { wall_ms: declared_ms, mono_us: None }),
            reason: None,
            evidence,
        }
    }
}
