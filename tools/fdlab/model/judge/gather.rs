//! Streams a run folder's logs, and keeps the few facts that decide each run in it.

use super::discover::RunFolder;
use super::evidence::{Declaration, InjectedFault, InjectorSummary, RunEvidence};
use crate::fault::{Fault, RESUME_EVENT};
use crate::node_settings::NodeSettings;
use crate::record::{LogRecord, Moment, extra_of, read_log};
use kvnode_detector::eventlog::name;
use std::collections::HashMap;
use std::path::Path;

/// An injector may read its clock once for `kill_b` and again for `t_fail`.
const SAME_FAULT_MS: f64 = 10.0;

/// The runs found so far in one folder, the injector's first. Several may share an id.
#[derive(Default)]
struct RunIndex {
    all: Vec<RunEvidence>,
    by_id: HashMap<String, Vec<usize>>,
    /// How many of `all` came from the injector.
    injected: usize,
}

pub(super) fn gather(
    folder: &RunFolder,
    keep_samples: bool,
    notes: &mut Vec<String>,
) -> Vec<RunEvidence> {
    let mut runs = RunIndex::default();
    let mut report = |path: &Path, outcome: std::io::Result<Vec<String>>| match outcome {
        Ok(skipped) => notes.extend(skipped),
        Err(error) => notes.push(format!("{}: skipped: {error}", path.display())),
    };
    if let Some(path) = &folder.injector {
        report(path, read_log(path, |record, line| runs.take_injector(record, line)));
    }
    runs.injected = runs.all.len();
    if let Some(path) = &folder.detector {
        let read = |runs: &mut RunIndex| {
            read_log(path, |record, line| runs.take_detector(record, line, keep_samples))
        };
        let mut outcome = read(&mut runs);
        if let Some(alias) = runs.match_lone_runs() {
            let note = format!(
                "{}: its run id {alias} is not the injector's; the two are taken as one run",
                path.display()
            );
            outcome = read(&mut runs).map(|skipped| [skipped, vec![note]].concat());
        }
        report(path, outcome);
    }
    if runs.all.is_empty() {
        runs.add("");
    }
    runs.all
}

impl RunIndex {
    fn add(&mut self, run_id: &str) -> usize {
        self.by_id.entry(run_id.into()).or_default().push(self.all.len());
        self.all.push(RunEvidence { run_id: run_id.into(), ..Default::default() });
        self.all.len() - 1
    }

    /// One injected run without a log, and one log without an injected run, belong together.
    /// Returns the log's id, which from now on leads to the injected run.
    fn match_lone_runs(&mut self) -> Option<String> {
        let [injected, logged] = &self.all[..] else { return None };
        // A log that ended before the fault is left over from an earlier run.
        let stale = logged.detector.last_event?.wall_ms < injected.injector.fault?.at.wall_ms;
        if self.injected != 1 || injected.detector.last_event.is_some() || stale {
            return None;
        }
        let alias = self.all.pop()?.run_id;
        self.by_id.insert(alias.clone(), vec![0]);
        Some(alias)
    }

    fn take_injector(&mut self, record: &LogRecord, line: &str) -> Result<(), String> {
        let marked = Fault::of_event(&record.event.0);
        let fault = match (marked, record.t_fail.unless_zero()) {
            (Some(fault), None) => Some(InjectedFault { fault, at: record.moment()? }),
            (_, Some(ms)) => Some(InjectedFault {
                fault: marked.unwrap_or_default(),
                at: record.moment().ok().filter(|at| at.wall_ms == ms).unwrap_or(Moment::wall(ms)),
            }),
            (None, None) => None,
        };
        let latest = match &*record.run_id.0 {
            "" => self.all.len().checked_sub(1),
            id => self.by_id.get(id).and_then(|runs| runs.last().copied()),
        };
        // An id that starts again, or is killed again, is another run.
        let continues = |&index: &usize| {
            let known = self.all[index].injector.fault;
            let same_fault = known.zip(fault).is_none_or(|(known, new)| {
                (known.at.wall_ms - new.at.wall_ms).abs() <= SAME_FAULT_MS
            });
            !record.is("run_start") && same_fault
        };
        let index = latest.filter(continues).unwrap_or_else(|| self.add(&record.run_id.0));
        let injector = &mut self.all[index].injector;
        injector.timing = injector.timing.or(record.timing());
        injector.fault = injector.fault.or(fault);
        let declared = record.ts_ms.0.filter(|_| record.is(name::DECLARED_DEAD));
        let latency = record.detection_latency_ms;
        let cause = record.extra().cause;
        let summary = InjectorSummary {
            detected_ms: record.t_detect.unless_zero().or(declared.filter(|_| latency.is_none())),
            // A crash can be declared within the millisecond.
            latency_ms: latency
                .and_then(|ms| if cause.is_crash() { ms.0 } else { ms.unless_zero() }),
            latency_us: record.detection_latency_us.unless_zero(),
            cause,
        };
        injector.gave_up |= latency.is_some_and(|ms| ms.0.is_none());
        if summary.detected_ms.or(summary.latency_ms).is_some() {
            injector.summary.get_or_insert(summary);
        }
        if record.is("run_start") {
            injector.started_ms = record.ts_ms.0;
            match extra_of(line) {
                Some(start) => injector.start = start,
                None if line.contains("\"setup\"") => return Err("its setup cannot be read".into()),
                None => {}
            }
        } else if record.is(RESUME_EVENT) {
            injector.resumed = record.moment().ok();
        } else if record.is("run_end") {
            injector.end = Some(extra_of(line).unwrap_or_default());
        }
        Ok(())
    }

    /// The run that a detector's line belongs to: by id, and by time where ids do not tell.
    fn run_of_line(&mut self, run_id: &str, at: Moment) -> usize {
        let began = |&index: &usize| {
            let previous_fault =
                || Some(self.all[index.checked_sub(1)?].injector.fault?.at.wall_ms);
            // With no start on record, a run begins halfway from the previous fault to its own.
            let halfway =
                || Some((previous_fault()? + self.all[index].injector.fault?.at.wall_ms) / 2.0);
            self.all[index].injector.started_ms.or_else(halfway).is_some_and(|ms| ms <= at.wall_ms)
        };
        match self.by_id.get(run_id).or(self.by_id.get("").filter(|runs| runs[0] < self.injected)) {
            Some(runs) => runs[runs[1..].partition_point(began)],
            None if run_id.is_empty() && self.injected > 0 => {
                (0..self.injected).rfind(began).unwrap_or(0)
            }
            None => self.add(run_id),
        }
    }

    fn take_detector(
        &mut self,
        record: &LogRecord,
        line: &str,
        keep_samples: bool,
    ) -> Result<(), String> {
        let at = record.moment()?;
        let index = self.run_of_line(&record.run_id.0, at);
        let RunEvidence { injector, detector, .. } = &mut self.all[index];
        if detector.first_event.is_none() {
            detector.first_event = Some(at);
            detector.logged_run_id = Some(record.run_id.0.to_string());
            if let Some(injected) = &mut injector.fault
                && !injected.at.shares_origin(at)
            {
                injected.at.mono_us = None;
                injector.resumed = injector.resumed.map(|at| Moment::wall(at.wall_ms));
                detector.has_own_clock = true;
            }
        }
        let fault = injector.fault.map(|injected| injected.at);
        let extra = record.extra();
        detector.timing = detector.timing.or(record.timing());
        detector.last_event = Some(at);
        let samples = keep_samples.then(|| detector.samples.get_or_insert_default());
        match &*record.event.0 {
            name::PING_SENT => {
                if let Some(last) = detector.last_ping
                    && detector.declared.is_none()
                    && !injector.has_fault_between(last, at)
                {
                    let period_us = at.us_since(last);
                    detector.periods += 1;
                    detector.period_sum_us += period_us;
                    if let Some((samples, timing)) = samples.zip(detector.timing) {
                        let error_us = period_us - timing.interval_ms.to_f64() * 1000.0;
                        samples.period_error_us.push(error_us.abs());
                    }
                }
                if fault.is_none_or(|fault| at.us_since(fault) <= 0.0) {
                    detector.ping_before_fault = Some(at);
                }
                detector.first_ping.get_or_insert(at);
                detector.last_ping = Some(at);
            }
            name::ACK_RECEIVED => {
                detector.acks += 1;
                if let Some(samples) = samples {
                    samples.round_trip_us.extend(
                        extra.rtt_us.0.or(detector.last_ping.map(|ping| at.us_since(ping))),
                    );
                }
                if let Some((after, round_trip)) =
                    fault.and_then(|fault| at.exact_us_since(fault)).zip(extra.rtt_us.0)
                {
                    detector.answered_after_fault_us =
                        detector.answered_after_fault_us.max(after - round_trip);
                }
                if detector.declared.is_none() {
                    detector.last_ack = Some(at);
                }
            }
            name::DECLARED_DEAD => {
                detector.declared.get_or_insert(Declaration { at, extra });
            }
            name::OBSERVER_STALLED => detector.stalls += 1,
            name::NODE_START if detector.settings.is_none() => {
                detector.settings = extra_of(line).map(NodeSettings::read)
            }
            _ => {}
        }
        Ok(())
    }
}
