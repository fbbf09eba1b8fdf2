//! The conditions of a trial. Trials are pooled only when these agree.

use super::fault::Fault;
use super::hold_up::HoldUps;
use super::link::Link;
use super::number::{counted, decimals};
use super::sched_class::SchedClass;
use kvnode_support::os::sched::InForce;
use kvnode_values::millis::Millis;
use serde::{Deserialize, Serialize};

/// What the injector arranged; it goes into `run_start`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    /// The user's name for a study.
    pub label: String,
    /// The name of a `--variant`.
    pub variant: String,
    pub implementation: String,
    pub node_args: String,
    pub wrap: String,
    /// The injector's own scheduling, which the nodes inherit; empty if ordinary.
    pub inherited: String,
    /// That of the injector's cgroup, which the nodes share, in cores.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_quota: Option<f64>,
    pub sched: SchedClass,
    /// CPU hogs.
    pub load: u64,
    /// A load of the user's, as `NAME=COMMAND`.
    pub disturb: String,
    pub fault: Fault,
    /// For a passing fault.
    pub observe_ms: Option<Millis>,
    pub link: Link,
    /// The way to B's host, if that is another one.
    pub via_b: String,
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
    pub fn is_undisturbed(&self) -> bool {
        self.load == 0 && self.disturb.is_empty()
    }

    pub fn variant_name(&self) -> &str {
        if self.variant.is_empty() { &self.implementation } else { &self.variant }
    }

    /// Empty if there is none.
    pub fn disturbance_name(&self) -> &str {
        self.disturb.split('=').next().unwrap_or_default()
    }

    /// All that the nodes are run under, as a command.
    pub fn wrappers(&self) -> String {
        format!("{} {}", self.wrap, self.sched.wrap().join(" ")).trim().into()
    }

    pub fn describe_quota(&self) -> Option<String> {
        self.cpu_quota
            .map(|cores| format!("a CPU quota of {}% of a core", decimals(100.0 * cores, 1)))
    }

    /// In words. Two setups that differ are described differently.
    pub fn describe(&self) -> String {
        let wrappers = self.wrappers();
        join([
            (!self.label.is_empty()).then(|| format!("label {}", self.label)),
            Some(format!("{} {}", self.implementation, self.node_args).trim().into()),
            (!wrappers.is_empty()).then(|| format!("under {wrappers}")),
            (!self.inherited.is_empty()).then(|| format!("run with {}", self.inherited)),
            self.describe_quota(),
            (!self.via_b.is_empty()).then(|| format!("B through {}", self.via_b)),
            (self.load > 0).then(|| counted(self.load, "CPU hog")),
            (!self.disturb.is_empty()).then(|| format!("beside {}", self.disturb)),
            (self.fault != Fault::Kill).then(|| format!("fault {}", self.fault)),
            self.observe_ms.map(|ms| format!("observed for {ms} ms")),
            Some(self.link.describe()),
        ])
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

/// Where and how a run was made. For a trial it is the `extra` of the injector's `run_start`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunStart {
    pub setup: Option<Setup>,
    /// Only if it is not the default.
    pub wait_ms: Option<Millis>,
    pub warmup_ms: Option<Millis>,
    pub jobs: Option<usize>,
    pub seed: Option<u64>,
    pub machine: Option<Machine>,
    pub host: Option<String>,
    /// The place of its setup among those of its study.
    pub setup_number: usize,
    /// A fingerprint of the node's program.
    pub build: Option<String>,
}

impl RunStart {
    pub fn short_build(&self) -> Option<String> {
        self.build.as_ref().map(|build| build.chars().take(8).collect())
    }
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
    /// What kept A from running, from just before the fault until after the verdict.
    pub hold_ups: Option<HoldUps>,
    /// A declared before it had any ack, and B then answered a ping of the injector's.
    pub declared_at_start: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote: Option<RemoteRun>,
}

/// What was measured of B's host, where that is another one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RemoteRun {
    /// Its wall clock less ours.
    pub clock_offset_ms: f64,
    /// The most that the fault's time, and so the latency, can be wrong by.
    pub clock_error_us: f64,
    /// Half the shortest round trip of the real link.
    pub one_way_ms: f64,
    pub machine: Machine,
}

/// What the detector's process used while it was watched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub cpu_percent: f64,
    pub rss_kib: f64,
    pub switches_per_s: f64,
}
