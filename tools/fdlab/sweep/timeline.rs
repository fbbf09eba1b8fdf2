//! What happened around one trial's fault, from its logs.

use fdlab_model::fault::Fault;
use fdlab_model::hold_up::LateCause;
use fdlab_model::judge::evidence::RunEvidence;
use fdlab_model::judge::trial::{Latency, Trial};
use fdlab_model::number::duration;
use fdlab_model::outcome::Outcome;
use fdlab_model::record::{Moment, read_log};
use kvnode_detector::eventlog::name;
use std::ops::RangeInclusive;

/// Healthy heartbeats shown before the trouble starts.
const LEAD_INTERVALS: f64 = 3.0;
/// Marks that are closer than this share of the whole cannot be told apart, so only one is kept.
const FINEST_SHARE: f64 = 0.001;

/// A stretch of a timeline.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub from_ms: f64,
    pub until_ms: f64,
}

/// One trial. Times count from its fault.
pub(super) struct Timeline<'a> {
    pub trial: &'a Trial,
    pub shown_ms: RangeInclusive<f64>,
    pub pings_ms: Vec<f64>,
    /// Each from its ping, if the log gives the round trip, to its arrival.
    pub acks: Vec<Span>,
    /// When the detector itself did not run.
    pub stalls: Vec<Span>,
    pub fault_end_ms: Option<f64>,
    pub deadline_ms: Option<f64>,
    pub verdict_ms: Option<f64>,
}

impl<'a> Timeline<'a> {
    /// `None` if the trial has no fault on record, no timing, or no detector's log.
    pub(super) fn read(trial: &'a Trial) -> Option<Self> {
        let RunEvidence { injector, detector, .. } = &trial.evidence;
        let origin = injector.fault?.at;
        let timing = trial.timing?;
        let since_fault_ms = |at: Moment| at.us_since(origin) / 1000.0;
        let verdict_ms = detector.declared.map(|declared| since_fault_ms(declared.at));
        let fault_end_ms = injector.resumed.map(since_fault_ms);
        let last_ack_ms = detector.last_ack.map(since_fault_ms);
        let timeout_ms = timing.timeout_ms.to_f64();
        let has_fixed_timeout = trial.settings().unwrap_or_default().has_fixed_timeout();
        let by_timeout = last_ack_ms.map(|ms| ms + timeout_ms).filter(|_| has_fixed_timeout);
        let by_overshoot = || Some(verdict_ms? - detector.declared?.extra.overshoot_us.0? / 1000.0);
        let survived = trial.outcome == Outcome::Survived;
        let deadline_ms = by_overshoot().or(by_timeout).filter(|_| !survived);

        let trouble_ms =
            last_ack_ms.into_iter().chain(deadline_ms).chain(verdict_ms).fold(0.0, f64::min);
        let first_ms = trouble_ms - LEAD_INTERVALS * timing.interval_ms.to_f64();
        let last_ms = match verdict_ms.into_iter().chain(deadline_ms).reduce(f64::max) {
            Some(ms) => ms.max(fault_end_ms.unwrap_or(0.0)),
            None => since_fault_ms(detector.last_event?).max(0.0),
        };
        let last_ms = last_ms + 0.08 * (last_ms - first_ms);
        if !(0.0..1e15).contains(&(last_ms - first_ms)) {
            return None;
        }
        let mut timeline = Self {
            trial,
            shown_ms: first_ms..=last_ms,
            pings_ms: Vec::new(),
            acks: Vec::new(),
            stalls: Vec::new(),
            fault_end_ms,
            deadline_ms,
            verdict_ms,
        };
        let logged_id = detector.logged_run_id.as_ref()?;
        let read = read_log(trial.detector_log.as_ref()?, |record, _| {
            let at_ms = since_fault_ms(record.moment()?);
            if timeline.shown_ms.contains(&at_ms) && record.run_id.0 == **logged_id {
                let extra = record.extra();
                let length_us = extra.rtt_us.0.or(extra.stalled_us.0).unwrap_or(0.0);
                let from_ms = (at_ms - length_us.max(0.0) / 1000.0).max(first_ms);
                timeline.add(&record.event.0, Span { from_ms, until_ms: at_ms });
            }
            Ok(())
        });
        read.ok().map(|_| timeline)
    }

    fn add(&mut self, event: &str, span: Span) {
        let finest_ms = FINEST_SHARE * (self.shown_ms.end() - self.shown_ms.start());
        let is_apart =
            |last_ms: Option<f64>| last_ms.is_none_or(|ms| span.until_ms - ms > finest_ms);
        let end_of = |spans: &[Span]| spans.last().map(|span| span.until_ms);
        match event {
            name::PING_SENT if is_apart(self.pings_ms.last().copied()) => {
                self.pings_ms.push(span.until_ms)
            }
            name::ACK_RECEIVED if is_apart(end_of(&self.acks)) => self.acks.push(span),
            name::OBSERVER_STALLED if is_apart(end_of(&self.stalls)) => self.stalls.push(span),
            _ => {}
        }
    }

    /// How long after its deadline the verdict came, in ms, and why.
    pub(super) fn lateness(&self) -> Option<(f64, LateCause)> {
        let late_ms = Some(self.verdict_ms? - self.deadline_ms?).filter(|&ms| ms > 0.0)?;
        let RunEvidence { injector, detector, .. } = &self.trial.evidence;
        let woke_late_us = detector.declared?.extra.wake_late_us.0;
        let hold_ups = injector.end.as_ref().and_then(|end| end.hold_ups);
        let cause = match hold_ups {
            // Its next check was not due any sooner.
            _ if woke_late_us.is_some_and(|us| us < 1000.0 * late_ms / 2.0) => LateCause::Timer,
            // The counters were first read just before the fault.
            Some(hold_ups) if self.deadline_ms? > 0.0 => hold_ups.cause(1000.0 * late_ms),
            _ => LateCause::Unknown,
        };
        Some((late_ms, cause))
    }

    /// The outcome, as a sentence.
    pub(super) fn finding(&self) -> String {
        let fault = match self.trial.fault() {
            Fault::None => "warm-up".into(),
            fault => format!("fault ({})", fault.name()),
        };
        let when = |ms: f64| {
            format!(
                "{} {} the {fault}",
                duration(ms.abs()),
                if ms < 0.0 { "before" } else { "after" }
            )
        };
        let Trial { outcome, latency, reason, .. } = self.trial;
        match (outcome, latency.map(Latency::best_ms).or(self.verdict_ms).map(when)) {
            (Outcome::Detected, when) => format!("Detected {}.", when.unwrap_or_default()),
            (Outcome::FalsePositive, Some(when)) => format!("A false death, {when}."),
            (Outcome::FalsePositive, None) => "A false death.".into(),
            (Outcome::Undetected, _) => format!("The {fault} was not detected in time."),
            (Outcome::Survived, _) => format!("No death was declared after the {fault}."),
            (Outcome::Invalid, _) => {
                format!("The trial is invalid: {}.", reason.as_deref().unwrap_or_default())
            }
        }
    }
}
