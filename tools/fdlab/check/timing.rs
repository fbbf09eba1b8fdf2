//! The checks of a detector's timing, on the logs of one trial.

use super::finding::{Finding, finding};
use fdlab_model::fault::Fault;
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use fdlab_model::judge::trial::Trial;
use fdlab_model::record::read_log;
use fdlab_model::stats::Sorted;
use kvnode_detector::eventlog::name;
use kvnode_support::cli::{Context, Result};
use kvnode_values::millis::Millis;
use kvnode_values::timing::Timing;

/// Room for a check interval and for scheduling.
const LATE_CHECK_MS: f64 = 70.0;

/// The wall-clock times in the raw logs, read apart from the analysis that they are to check.
#[derive(Default)]
pub(super) struct LoggedTimes {
    interval_ms: f64,
    timeout_ms: f64,
    pings: Vec<f64>,
    acks: Vec<f64>,
    deaths: Vec<f64>,
    fault_at: f64,
    summary_ms: Option<f64>,
    measured_ms: Option<f64>,
    pause_ms: Option<Millis>,
    /// It said that it uses crash evidence, so the kill should not take the timeout.
    expects_evidence: bool,
}

impl LoggedTimes {
    pub(super) fn read(trial: &Trial, timing: Timing, fault: Fault) -> Result<Self> {
        let measured_ms = trial.latency.map(|latency| latency.best_ms());
        let mut seen = Self {
            interval_ms: timing.interval_ms.to_f64(),
            timeout_ms: timing.timeout_ms.to_f64(),
            measured_ms,
            pause_ms: fault.length_ms(),
            expects_evidence: trial
                .evidence
                .detector
                .settings
                .as_ref()
                .is_some_and(|settings| settings.sees_evidence_of(fault)),
            ..Default::default()
        };
        let injector = read_log(&trial.folder.join(INJECTOR_LOG), |record, _| {
            if record.is(fault.event()) {
                seen.fault_at = record.moment()?.wall_ms;
            }
            seen.summary_ms = seen.summary_ms.or(record.detection_latency_ms.and_then(|ms| ms.0));
            Ok(())
        });
        injector.context(INJECTOR_LOG)?;
        // A missing log shows as failed checks.
        let _ = read_log(&trial.folder.join(DETECTOR_LOG), |record, _| {
            let at = record.moment()?.wall_ms;
            match &*record.event.0 {
                name::PING_SENT => seen.pings.push(at),
                name::ACK_RECEIVED => seen.acks.push(at),
                name::DECLARED_DEAD => seen.deaths.push(at),
                _ => {}
            }
            Ok(())
        });
        Ok(seen)
    }

    pub(super) fn spacing(&self) -> Finding {
        let gap = |times: &[f64]| {
            times
                .windows(2)
                .map(|pair| pair[1] - pair[0])
                .collect::<Sorted>()
                .median()
                .unwrap_or(0.0)
        };
        let near = |times: &[f64]| {
            times.len() >= 5
                && (gap(times) - self.interval_ms).abs() <= 0.2 * self.interval_ms + 1.0
        };
        let seen = format!(
            "{} pings {} ms apart, {} acks {} ms apart",
            self.pings.len(),
            gap(&self.pings),
            self.acks.len(),
            gap(&self.acks)
        );
        finding(near(&self.pings) && near(&self.acks), seen)
    }

    fn latency_ms(&self) -> std::result::Result<f64, String> {
        Ok(self.deaths.first().ok_or("no declared_dead")? - self.fault_at)
    }

    pub(super) fn declared_once(&self) -> Finding {
        // "Roughly" leaves room for a check interval and for scheduling.
        let latency = self.latency_ms()?;
        let limit = 1.1 * (self.timeout_ms + self.interval_ms) + 20.0;
        let seen =
            format!("{} declared_dead, the first {latency} ms after the fault", self.deaths.len());
        finding(self.deaths.len() == 1 && (0.0..=limit).contains(&latency), seen)
    }

    /// What `plausible` checks, in words.
    pub(super) fn expected_latency(&self) -> &'static str {
        if self.expects_evidence {
            "latency is well under the timeout"
        } else {
            "latency is positive and near the timeout"
        }
    }

    pub(super) fn plausible(&self) -> Finding {
        let latency = self.latency_ms()?;
        let least = (0.9 * self.timeout_ms - self.interval_ms).max(1.0);
        let seen = format!("{latency} ms at a timeout of {} ms", self.timeout_ms);
        if self.expects_evidence {
            return finding(
                (0.0..least).contains(&latency),
                format!("{seen}, with crash evidence"),
            );
        }
        finding((least..=2.0 * self.timeout_ms + 20.0).contains(&latency), seen)
    }

    /// For a peer whose connection stays open, and takes pings.
    pub(super) fn times_out(&self) -> Finding {
        if self.deaths.is_empty() {
            return Err(
                "no declared_dead; perhaps a ping restarts the timer, which only an ack may".into(),
            );
        }
        let seen = self.declared_once().and_then(|_| self.plausible())?;
        finding(self.latency_ms()? <= self.timeout_ms + self.interval_ms + LATE_CHECK_MS, seen)
    }

    pub(super) fn survives(&self) -> Finding {
        let pause_ms = self.pause_ms.unwrap_or_default();
        let resumed = self.fault_at + pause_ms.to_f64();
        let acks = self.acks.iter().filter(|&&at| at > resumed).count();
        let deaths = self.deaths.len();
        let seen = format!("{deaths} declared_dead and {acks} acks after a pause of {pause_ms} ms");
        finding(deaths == 0 && acks > 0, seen)
    }

    pub(super) fn consistent(&self) -> Finding {
        let raw = self.latency_ms()?;
        let (summary, measured) =
            self.summary_ms.zip(self.measured_ms).ok_or("the trial gave no latency")?;
        let seen = format!(
            "ts_ms difference {raw} ms, summary {summary} ms, in statistics {measured:.1} ms"
        );
        finding((raw - summary).abs() <= 3.0 && (raw - measured).abs() <= 3.0, seen)
    }
}
