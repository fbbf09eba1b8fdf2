//! Gives each run its one outcome.

use super::discover::RunFolder;
use super::evidence::{Declaration, RunEvidence};
use super::gather::gather;
use super::trial::{Latency, Trial};
use crate::fault::Fault;
use crate::outcome::Outcome;
use crate::record::{LOGGED_SPANS_MS, Moment};
use kvnode_values::millis::{Millis, ms};
use kvnode_values::timing::Timing;

/// Wall-clock stamps are cut to a millisecond, so two of them can be this far out with no step.
const CLOCK_STEP_MS: f64 = 2.0;
/// A killed process can finish an answer that it has begun, but not one asked for this much later.
const ANSWER_AFTER_KILL_US: f64 = 2000.0;
const AT_START: &str = "a false death at start-up, before the first ack";

pub fn default_wait_ms(timeout_ms: Millis) -> Millis {
    timeout_ms * 5 + ms(2000)
}

/// The trials in a folder; at least one.
pub fn read(folder: &RunFolder, keep_samples: bool, notes: &mut Vec<String>) -> Vec<Trial> {
    let runs = gather(folder, keep_samples, notes);
    let folder_name = folder.path.file_name().unwrap_or_default().to_string_lossy();
    let judge = |evidence: RunEvidence| {
        let run_id = if evidence.run_id.is_empty() {
            folder_name.to_string()
        } else {
            evidence.run_id.clone()
        };
        let timing = (evidence.detector.timing.or(evidence.injector.timing))
            .or_else(|| timing_in(&run_id).or_else(|| timing_in(&folder_name)));
        let mut note =
            |text: String| notes.push(format!("{}: run {run_id}: {text}", folder.path.display()));
        let (outcome, latency, reason) = match outcome(&evidence, timing, &mut note) {
            Ok((outcome, latency)) => (outcome, latency, None),
            Err(reason) => (Outcome::Invalid, None, Some(reason)),
        };
        let reason = reason.or(evidence.is_false_death_at_start().then(|| AT_START.into()));
        if timing.is_none() {
            note(
                "no log and no run id gives its interval and timeout, so it is only in trials.csv"
                    .into(),
            );
        }
        let detector_log = folder.detector.clone();
        let folder = folder.path.clone();
        Trial { run_id, folder, detector_log, timing, outcome, latency, reason, evidence }
    };
    runs.into_iter().map(judge).collect()
}

/// From an id like `fd_run_100_400_1699900000`.
fn timing_in(run_id: &str) -> Option<Timing> {
    let mut numbers = run_id.split_once("fd_run_")?.1.split('_').map(str::parse::<Millis>);
    let mut next = || numbers.next()?.ok().filter(|span| LOGGED_SPANS_MS.contains(span));
    Some(Timing { interval_ms: next()?, timeout_ms: next()? })
}

/// Why the two logs' times cannot be compared, if they cannot.
fn clock_mismatch(
    RunEvidence { injector, detector, .. }: &RunEvidence,
    timing: Option<Timing>,
) -> Option<&'static str> {
    let failed = injector.fault?.at;
    let first = detector.first_event?;
    let last = detector.last_event?;
    let outside_ms = (first.wall_ms - failed.wall_ms).max(failed.wall_ms - last.wall_ms);
    let period_over_interval =
        detector.mean_period_ms().zip(timing).map(|(ms, timing)| ms / timing.interval_ms.to_f64());
    if outside_ms > 3_600_000.0 {
        return Some(
            "the two logs are on different clocks; ts_ms must be milliseconds since the epoch",
        );
    }
    // A few pings can come in one burst after a stall; many cannot.
    let odd = period_over_interval
        .is_some_and(|period_over_interval| !(0.002..500.0).contains(&period_over_interval))
        && detector.periods >= 4;
    odd.then_some("ts_ms is not in milliseconds: the pings are nowhere near one interval apart")
}

/// With the latency of a detection. The error says why the trial is invalid.
fn outcome(
    evidence: &RunEvidence,
    timing: Option<Timing>,
    note: &mut impl FnMut(String),
) -> Result<(Outcome, Option<Latency>), String> {
    let RunEvidence { injector, detector, .. } = evidence;
    let invalid = |reason: &str| Err(reason.into());
    if let Some(reason) = injector.end.as_ref().and_then(|end| end.invalid.as_ref()) {
        return invalid(reason);
    } else if evidence.is_false_death_at_start() {
        return Ok((Outcome::FalsePositive, None));
    } else if let Some(reason) =
        detector.missing_ack_reason().filter(|_| detector.first_ping.is_some())
    {
        return invalid(reason);
    }
    let fault = injector.fault.map(|injected| injected.fault);
    let failed = injector.fault.map(|injected| injected.at);
    if let Some(reason) = clock_mismatch(evidence, timing) {
        return invalid(reason);
    } else if detector.has_own_clock {
        note("the logs' mono_us do not count from one origin; statistics use ts_ms".into());
    }
    if fault == Some(Fault::Kill)
        && injector.start.setup.is_some()
        && detector.answered_after_fault_us
            > ANSWER_AFTER_KILL_US + injector.remote().map_or(0.0, |remote| remote.clock_error_us)
    {
        return invalid("B answered a ping sent after t_fail, so the kill came late or missed");
    }
    let lasts = fault.is_none_or(Fault::lasts);
    let Some(latency) = latency(evidence, failed, note) else {
        return match failed {
            None if detector.last_event.is_none() && injector.started_ms.is_none() => {
                invalid("the logs are empty")
            }
            None => invalid("no fault is on record in injector.jsonl"),
            Some(_) if injector.start.setup.is_some() && injector.end.is_none() => {
                invalid("the trial was interrupted")
            }
            Some(_) if lasts => {
                if detector.last_event.is_none() && !injector.gave_up {
                    note(
                        "it counts as undetected, but its detector's log is missing or empty"
                            .into(),
                    );
                }
                Ok((Outcome::Undetected, None))
            }
            Some(_) if detector.last_event.is_none() => {
                invalid("the detector's log is missing or empty")
            }
            Some(_) => Ok((Outcome::Survived, None)),
        };
    };
    if let Some(step) = latency
        .mono_us
        .map(|us| latency.wall_ms - us / 1000.0)
        .filter(|ms| ms.abs() > CLOCK_STEP_MS)
    {
        note(format!("the wall clock stepped by {step:.0} ms; statistics use the monotonic clock"));
    }
    let observe_ms = injector.start.setup.as_ref().and_then(|setup| setup.observe_ms);
    let wait_ms = observe_ms
        .or(injector.start.wait_ms)
        .or(timing.map(|timing| default_wait_ms(timing.timeout_ms)));
    let too_late = wait_ms.is_some_and(|wait| latency.best_ms() > wait.to_f64());
    if too_late {
        if lasts { Ok((Outcome::Undetected, None)) } else { Ok((Outcome::Survived, None)) }
    } else if lasts && latency.best_ms() >= 0.0 {
        Ok((Outcome::Detected, Some(latency)))
    } else {
        Ok((Outcome::FalsePositive, None))
    }
}

/// From the fault to the first declaration. The detector's log outranks the injector's summary.
fn latency(
    evidence: &RunEvidence,
    failed: Option<Moment>,
    note: &mut impl FnMut(String),
) -> Option<Latency> {
    let RunEvidence { injector, detector, .. } = evidence;
    let claimed = injector.summary.and_then(|summary| {
        let wall_ms =
            summary.latency_ms.or_else(|| Some(summary.detected_ms? - failed?.wall_ms))?;
        Some(Latency { wall_ms, mono_us: summary.latency_us })
    });
    let Some(failed) = failed else { return claimed };
    let Some(Declaration { at: declared, .. }) = detector.declared else {
        let claimed = claimed?;
        let Some(last) = detector.last_event else { return Some(claimed) };
        let log_goes_on = last.wall_ms > failed.wall_ms + claimed.wall_ms;
        let which_counts = if log_goes_on {
            "the log counts"
        } else {
            "the log ends before it, so the summary counts"
        };
        note(format!(
            "the injector's summary has a declared_dead that the detector's log lacks; {which_counts}"
        ));
        return (!log_goes_on).then_some(claimed);
    };
    let found = Latency {
        wall_ms: declared.wall_ms - failed.wall_ms,
        mono_us: declared.exact_us_since(failed),
    };
    if let Some(claimed) =
        claimed.filter(|claimed| (claimed.wall_ms - found.wall_ms).abs() > CLOCK_STEP_MS)
    {
        note(format!(
            "the injector's summary says {} ms, the detector's log {} ms; the log counts",
            claimed.wall_ms, found.wall_ms
        ));
    }
    Some(found)
}
