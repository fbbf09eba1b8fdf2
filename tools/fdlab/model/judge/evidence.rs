//! The few facts from a run's logs that decide its outcome.

use crate::fault::Fault;
use crate::lenient::LenientCause;
use crate::node_settings::NodeSettings;
use crate::record::{Extra, Moment};
use crate::setup::{RemoteRun, RunEnd, RunStart};
use kvnode_values::timing::Timing;

/// What the two logs say of one run. Either may be missing, and then says nothing.
#[derive(Debug, Default)]
pub struct RunEvidence {
    pub run_id: String,
    pub injector: InjectorEvidence,
    pub detector: DetectorEvidence,
}

impl RunEvidence {
    /// Whether the detector declared before its first ack, although B answered pings.
    pub fn is_false_death_at_start(&self) -> bool {
        self.injector.end.as_ref().is_some_and(|end| end.declared_at_start)
    }
}

/// What `injector.jsonl` says of one run.
#[derive(Debug, Default)]
pub struct InjectorEvidence {
    pub timing: Option<Timing>,
    pub started_ms: Option<f64>,
    pub start: RunStart,
    pub fault: Option<InjectedFault>,
    /// When a passing fault was undone.
    pub resumed: Option<Moment>,
    pub summary: Option<InjectorSummary>,
    /// It said that it saw no declaration.
    pub gave_up: bool,
    pub end: Option<RunEnd>,
}

impl InjectorEvidence {
    /// If B ran on another host.
    pub fn remote(&self) -> Option<&RemoteRun> {
        self.end.as_ref()?.remote.as_ref()
    }

    /// Whether a fault was in force at any time between two moments.
    pub(crate) fn has_fault_between(&self, from: Moment, until: Moment) -> bool {
        let Some(InjectedFault { fault, at }) = self.fault else { return false };
        let is_over = self.resumed.is_some_and(|resumed| from.us_since(resumed) >= 0.0);
        fault != Fault::None && until.us_since(at) > 0.0 && !is_over
    }
}

/// A fault, and when the injector caused it.
#[derive(Clone, Copy, Debug)]
pub struct InjectedFault {
    pub fault: Fault,
    pub at: Moment,
}

/// The detector's first `declared_dead`.
#[derive(Clone, Copy, Debug)]
pub struct Declaration {
    pub at: Moment,
    pub extra: Extra,
}

/// The injector's own account of the declaration; all empty if it saw none.
#[derive(Clone, Copy, Debug)]
pub struct InjectorSummary {
    pub detected_ms: Option<f64>,
    pub latency_ms: Option<f64>,
    pub latency_us: Option<f64>,
    pub cause: LenientCause,
}

/// What the detector's log says of one run. Without `samples`, it does not grow with the log.
#[derive(Debug, Default)]
pub struct DetectorEvidence {
    /// As its first line has it, which need not be as the injector does.
    pub logged_run_id: Option<String>,
    pub timing: Option<Timing>,
    pub settings: Option<NodeSettings>,
    pub first_event: Option<Moment>,
    pub last_event: Option<Moment>,
    /// Its `mono_us` cannot be compared with the injector's.
    pub has_own_clock: bool,
    /// The times between two pings that no fault came between: how many, and their sum.
    pub periods: u64,
    pub period_sum_us: f64,
    pub first_ping: Option<Moment>,
    pub last_ping: Option<Moment>,
    pub ping_before_fault: Option<Moment>,
    pub acks: u64,
    /// The last before the declaration.
    pub last_ack: Option<Moment>,
    /// How long after the fault the last answered ping was sent.
    pub answered_after_fault_us: f64,
    pub declared: Option<Declaration>,
    pub stalls: u64,
    pub samples: Option<HeartbeatSamples>,
}

impl DetectorEvidence {
    pub fn mean_period_ms(&self) -> Option<f64> {
        (self.periods > 0).then(|| self.period_sum_us / 1000.0 / self.periods as f64)
    }

    /// If the log shows no ack, the trial is invalid, and this says why.
    pub fn missing_ack_reason(&self) -> Option<&'static str> {
        if self.acks > 0 {
            None
        } else if self.first_ping.is_some() {
            Some("the detector never got an ack")
        } else if self.last_event.is_some() {
            Some("A's log shows no ping and no ack: it never reached B, or does not log them")
        } else {
            Some(
                "A's log is missing, or has no usable line; it must be flushed, at the latest on SIGTERM",
            )
        }
    }
}

/// Every heartbeat's figures. These grow with the log, so they are kept only on request.
#[derive(Clone, Debug, Default)]
pub struct HeartbeatSamples {
    pub period_error_us: Vec<f64>,
    pub round_trip_us: Vec<f64>,
}
