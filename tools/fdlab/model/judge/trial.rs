//! A judged trial: its outcome, and the figures that follow from its logs.

use super::evidence::{Declaration, InjectorEvidence, RunEvidence};
use crate::fault::Fault;
use crate::lenient::LenientCause;
use crate::link::Link;
use crate::median_interval::PhasedLatency;
use crate::node_settings::NodeSettings;
use crate::outcome::{Outcome, OutcomeCounts};
use crate::setup::Setup;
use kvnode_values::cause::Cause;
use kvnode_values::timing::Timing;
use std::collections::BTreeMap;
use std::path::PathBuf;

/// No timer is this coarse, so a wake this late means that the machine was busy.
pub const DISTURBED_US: f64 = 5000.0;

/// From the fault to the first declaration; negative if the declaration came first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Latency {
    pub wall_ms: f64,
    pub mono_us: Option<f64>,
}

impl Latency {
    /// By the monotonic clock if both logs have it, else by the wall clock.
    pub fn best_ms(self) -> f64 {
        self.mono_us.map_or(self.wall_ms, |us| us / 1000.0)
    }
}

/// One judged run. `timing` is `None` if neither its logs nor its id give one.
#[derive(Debug)]
pub struct Trial {
    pub run_id: String,
    pub folder: PathBuf,
    pub detector_log: Option<PathBuf>,
    pub timing: Option<Timing>,
    pub outcome: Outcome,
    /// Of a detected trial.
    pub latency: Option<Latency>,
    /// Why it is invalid, or that its false death came at start-up.
    pub reason: Option<String>,
    pub evidence: RunEvidence,
}

/// The causes of these trials' verdicts, with counts if they differ; `None` if no log gives one.
pub fn describe_causes(trials: &[Trial]) -> Option<String> {
    let mut counts = BTreeMap::new();
    for cause in trials.iter().filter_map(|trial| trial.cause().0) {
        *counts.entry(cause).or_insert(0) += 1;
    }
    let all = counts.iter().map(|(cause, count)| match counts.len() {
        1 => cause.name().into(),
        _ => format!("{count} {}", cause.name()),
    });
    all.reduce(|text, next| format!("{text}, {next}"))
}

impl Trial {
    pub fn counts(trials: &[Self]) -> OutcomeCounts {
        OutcomeCounts::of(trials.iter().map(|trial| trial.outcome))
    }

    pub fn why_invalid(&self) -> Option<&str> {
        self.reason.as_deref().filter(|_| self.outcome == Outcome::Invalid)
    }

    /// What our own injector put on the node's command line.
    pub fn given_timing(&self) -> Option<Timing> {
        let injector = &self.evidence.injector;
        injector.timing.filter(|_| injector.start.setup.is_some())
    }

    /// Why the detector declared, if that verdict decided the trial.
    pub fn cause(&self) -> LenientCause {
        let RunEvidence { injector, detector, .. } = &self.evidence;
        let logged = detector.declared.map(|declared| declared.extra.cause);
        let cause = logged.or(injector.summary.map(|summary| summary.cause));
        let decided = matches!(self.outcome, Outcome::Detected | Outcome::FalsePositive);
        cause.filter(|_| decided).unwrap_or_default()
    }

    /// As the detector states them, else as far as its verdict shows them.
    pub fn settings(&self) -> Option<NodeSettings> {
        let shown = || self.cause().is_crash().then(NodeSettings::with_crash_evidence);
        self.evidence.detector.settings.clone().or_else(shown)
    }

    /// Whether the fault should have left evidence, and was found only by its silence.
    pub fn missed_evidence(&self) -> bool {
        let expected =
            self.settings().is_some_and(|settings| settings.sees_evidence_of(self.fault()));
        expected && self.latency.is_some() && self.cause().0 == Some(Cause::Timeout)
    }

    pub fn fault(&self) -> Fault {
        let injector = &self.evidence.injector;
        let logged = injector.fault.map(|injected| injected.fault);
        let planned = injector.start.setup.as_ref().map(|setup| setup.fault);
        logged.or(planned).unwrap_or_default()
    }

    /// Where in the heartbeat cycle the fault fell: 0 just after a ping reaches B, 1 just before
    /// the next.
    pub fn phase(&self) -> Option<f64> {
        let since_ping =
            self.evidence.injector.fault?.at.us_since(self.evidence.detector.ping_before_fault?);
        let since_arrival_ms = since_ping / 1000.0 - self.link().delay_to_ms(self.fault());
        Some((since_arrival_ms / self.timing?.interval_ms.to_f64()).rem_euclid(1.0))
    }

    pub fn phased_latency(&self) -> Option<PhasedLatency> {
        Some(PhasedLatency { latency_ms: self.latency?.best_ms(), phase: self.phase() })
    }

    /// The smallest step that the detectors' logs of all these trials can show.
    pub fn resolution_us(trials: &[Self]) -> f64 {
        let is_coarse = |trial: &Self| {
            trial.evidence.detector.last_event.is_some_and(|at| at.mono_us.is_none())
        };
        if trials.iter().any(is_coarse) { 1000.0 } else { 1.0 }
    }

    /// How far past its deadline the detector declared: as it says, else from its timestamps. A
    /// verdict on crash evidence waits for no deadline, and has none.
    pub fn overshoot_us(&self) -> Option<f64> {
        self.latency.filter(|_| !self.cause().is_crash())?;
        let Declaration { at: declared, extra } = self.evidence.detector.declared?;
        let derived = || {
            Some(
                declared.us_since(self.evidence.detector.last_ack?)
                    - self.timing?.timeout_ms.to_f64() * 1000.0,
            )
        };
        extra.overshoot_us.0.or_else(derived)
    }

    pub fn wake_late_us(&self) -> Option<f64> {
        self.latency.and(self.evidence.detector.declared?.extra.wake_late_us.0)
    }

    /// The one that was asked for, with the real delay to another host.
    pub fn link(&self) -> Link {
        let injector = &self.evidence.injector;
        let mut link = injector.start.setup.as_ref().map(|setup| setup.link).unwrap_or_default();
        link.delay_ms += injector.remote().map_or(0.0, |remote| remote.one_way_ms);
        link
    }

    /// The latency that the model predicts, for a lasting fault and a policy that has a model.
    pub fn model_ms(&self) -> Option<f64> {
        if !self.fault().lasts() {
            return None;
        }
        self.settings().unwrap_or_default().model_ms(self.timing?, &self.link(), self.fault())
    }

    /// Whether the machine held the detector up, other than by a fault that was asked for.
    pub fn was_node_late(&self) -> bool {
        !matches!(self.fault(), Fault::PauseObserver(_))
            && (self.evidence.detector.stalls > 0
                || self.wake_late_us().is_some_and(|us| us > DISTURBED_US))
    }

    /// Whether it held the injector up, with no load that was asked for.
    pub fn was_injector_late(&self) -> bool {
        let InjectorEvidence { start, end, .. } = &self.evidence.injector;
        let late_us = end.as_ref().and_then(|end| end.injector_late_us);
        start.setup.as_ref().is_some_and(Setup::is_undisturbed)
            && late_us.is_some_and(|us| us as f64 > DISTURBED_US)
    }
}
