//! The conditions of a trial. Trials are pooled only when these agree.

use super::fault::{Fault, Link};
use super::record::LenientNumber;
use kvnode::internal::detect::Rule;
use kvnode::internal::os::{clock::MS, sched::InForce};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What the injector arranged; it goes into `run_start`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    pub implementation: String,
    pub node_args: String,
    pub wrap: String,
    /// The injector's own scheduling, which the nodes inherit; empty if ordinary.
    pub inherited: String,
    pub load: u64,
    pub fault: Fault,
    /// For a passing fault.
    pub observe_ms: Option<u64>,
    pub link: Link,
}

/// What the detector said of itself in `node_start`.
#[derive(Clone, Debug, Default)]
pub struct NodeSettings {
    check_mode: Option<String>,
    check_interval_ms: Option<f64>,
    spin_us: Option<f64>,
    policy: Option<String>,
    phi_threshold: Option<f64>,
    phi_min_std_ms: Option<f64>,
    margin_ms: Option<f64>,
    window: Option<f64>,
    pause_guard: bool,
    recover: bool,
    mlock: bool,
    sched: Option<InForce>,
}

/// Empty for ordinary scheduling.
pub fn describe_sched(sched: &InForce) -> String {
    match (sched.policy.as_str(), sched.nice) {
        ("other", 0) => String::new(),
        ("other", nice) => format!("nice {nice}"),
        (policy, _) => format!("{policy}:{}", sched.priority),
    }
}

pub fn join(parts: impl IntoIterator<Item = Option<String>>) -> String {
    parts.into_iter().flatten().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
}

impl Setup {
    pub fn label(&self) -> String {
        let Link { delay_ms, jitter_ms, stall_rate, stall_ms } = self.link;
        join([
            Some(format!("{} {}", self.implementation, self.node_args).trim().into()),
            (!self.wrap.is_empty()).then(|| format!("under {}", self.wrap)),
            (!self.inherited.is_empty()).then(|| format!("run with {}", self.inherited)),
            (self.load > 0).then(|| format!("{} CPU hogs", self.load)),
            (self.fault != Fault::Kill).then(|| format!("fault {}", self.fault)),
            self.observe_ms.map(|ms| format!("observed for {ms} ms")),
            (delay_ms > 0.0).then(|| format!("delay {delay_ms} ms")),
            (jitter_ms > 0.0).then(|| format!("jitter {jitter_ms} ms")),
            (stall_rate > 0.0).then(|| format!("stalls of {stall_ms} ms at rate {stall_rate}")),
        ])
    }
}

impl NodeSettings {
    /// Field by field, so that one of an odd type does not cost the rest.
    pub fn read(extra: Value) -> Self {
        let text = |key: &str| extra[key].as_str().map(String::from);
        let number = |key: &str| LenientNumber::deserialize(&extra[key]).ok()?.0;
        Self {
            check_mode: text("check_mode"),
            check_interval_ms: number("check_interval_ms"),
            spin_us: number("spin_us"),
            policy: text("policy"),
            phi_threshold: number("phi_threshold"),
            phi_min_std_ms: number("phi_min_std_ms"),
            margin_ms: number("margin_ms"),
            window: number("window"),
            pause_guard: extra["pause_guard"] == true,
            recover: extra["recover"] == true,
            mlock: extra["mlock"] == true,
            sched: InForce::deserialize(&extra["sched"]).ok(),
        }
    }

    fn wakes_at_deadline(&self) -> bool {
        self.check_mode.as_deref() == Some("deadline")
    }

    /// Leaves out settings that only follow from the cell, so that a sweep has one label.
    pub fn label(&self, (interval_ms, timeout_ms): (u64, u64)) -> String {
        let usual_floor = Rule::default_min_deviation(interval_ms * MS) as f64 / MS as f64;
        let usual_margin = timeout_ms.saturating_sub(interval_ms) as f64;
        join([
            self.check_mode.as_ref().map(|mode| format!("{mode} mode")),
            self.check_interval_ms
                .filter(|&ms| ms != 10.0)
                .map(|ms| format!("check every {ms} ms")),
            self.spin_us.filter(|_| self.wakes_at_deadline()).map(|us| format!("spin {us} us")),
            self.policy.as_ref().filter(|policy| *policy != "fixed").map(|p| format!("policy {p}")),
            self.phi_threshold.map(|phi| format!("threshold {phi}")),
            self.phi_min_std_ms.filter(|&ms| ms != usual_floor).map(|ms| format!("floor {ms} ms")),
            self.margin_ms.filter(|&ms| ms != usual_margin).map(|ms| format!("margin {ms} ms")),
            self.window.map(|n| format!("window {n}")),
            self.pause_guard.then(|| "pause guard".into()),
            self.recover.then(|| "recover".into()),
            self.mlock.then(|| "mlock".into()),
            self.sched.as_ref().map(describe_sched),
        ])
    }

    /// The expected latency of a fault at a random moment. Phi's depends on the data, so it has none.
    pub fn model_ms(&self, (interval_ms, timeout_ms): (u64, u64), link: &Link) -> Option<f64> {
        let wait_ms = match self.policy.as_deref() {
            None | Some("fixed") => timeout_ms as f64,
            Some("chen") => interval_ms as f64 + self.margin_ms?,
            Some(_) => return None,
        };
        let rounding = if self.wakes_at_deadline() {
            0.0
        } else {
            self.check_interval_ms.unwrap_or(10.0) / 2.0
        };
        let model = wait_ms - interval_ms as f64 / 2.0 + rounding + link.typical_delay_ms();
        // A damaged setting must not stretch a plot's axis past what a float holds.
        Some(model).filter(|ms| ms.abs() < 1e12)
    }
}

/// The machine that a trial ran on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Machine {
    pub cpu: String,
    pub cores: usize,
    pub kernel: String,
}

impl std::fmt::Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, {} cores, Linux {}", self.cpu, self.cores, self.kernel)
    }
}

/// The `extra` of the injector's `run_start`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunStart {
    pub setup: Option<Setup>,
    /// Only if it is not the default.
    pub wait_ms: Option<u64>,
    pub warmup_ms: Option<u64>,
    pub jobs: Option<usize>,
    pub seed: Option<u64>,
    pub machine: Option<Machine>,
}

/// The `extra` of the injector's `run_end`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunEnd {
    /// Why the injector itself found the trial invalid.
    pub invalid: Option<String>,
    /// The latest of the injector's own sleeps: a gauge of noise that no implementation affects.
    pub injector_late_us: Option<u64>,
    pub usage: Option<Usage>,
}

/// What the detector's process used while it was watched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub cpu_percent: f64,
    pub rss_kib: f64,
    pub switches_per_s: f64,
}
