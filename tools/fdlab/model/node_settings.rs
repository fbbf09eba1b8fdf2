//! A detector's settings as its log states them, and the latency that they predict.

use super::fault::Fault;
use super::lenient::LenientNumber;
use super::link::Link;
use super::setup::{describe_sched, join};
use kvnode_detector::detect::{CheckMode, PolicyKind, Rule};
use kvnode_support::os::clock::MS;
use kvnode_support::os::sched::InForce;
use kvnode_values::timing::Timing;
use serde::Deserialize;
use serde_json::Value;

/// What the detector said of itself in `node_start`.
#[derive(Clone, Debug, Default)]
pub struct NodeSettings {
    check_mode: Option<String>,
    check_interval_ms: Option<f64>,
    spin_us: Option<f64>,
    /// As logged, because another implementation may have a policy that we lack.
    policy_name: Option<String>,
    phi_threshold: Option<f64>,
    phi_min_std_ms: Option<f64>,
    phi_pause_ms: Option<f64>,
    margin_ms: Option<f64>,
    window: Option<f64>,
    pause_guard: bool,
    recover: bool,
    /// `None` if the log does not say, as that of a release without it does not.
    crash_evidence: Option<bool>,
    mlock: bool,
    sched: Option<InForce>,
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
            policy_name: text("policy"),
            phi_threshold: number("phi_threshold"),
            phi_min_std_ms: number("phi_min_std_ms"),
            phi_pause_ms: number("phi_pause_ms"),
            margin_ms: number("margin_ms"),
            window: number("window"),
            pause_guard: extra["pause_guard"] == true,
            recover: extra["recover"] == true,
            crash_evidence: extra["crash_evidence"].as_bool(),
            mlock: extra["mlock"] == true,
            sched: InForce::deserialize(&extra["sched"]).ok(),
        }
    }

    /// `None` for a policy that we lack. A log that names none has the fixed one.
    fn policy(&self) -> Option<PolicyKind> {
        self.policy_name.as_ref().map_or(Some(PolicyKind::Fixed), |name| name.parse().ok())
    }

    /// All that is known of a detector that logs a verdict on crash evidence, and no settings.
    pub(crate) fn with_crash_evidence() -> Self {
        Self { crash_evidence: Some(true), ..Self::default() }
    }

    pub fn uses_crash_evidence(&self) -> bool {
        self.crash_evidence == Some(true)
    }

    /// Whether it should declare this fault without waiting for its deadline.
    pub fn sees_evidence_of(&self, fault: Fault) -> bool {
        self.uses_crash_evidence() && fault == Fault::Kill
    }

    /// Whether it tries fresh connections while an ack is overdue. A release that does not log
    /// `crash_evidence` reconnected only after its verdict.
    pub fn redials(&self) -> bool {
        self.recover && self.crash_evidence.is_some()
    }

    pub fn check_interval_ms(&self) -> f64 {
        self.check_interval_ms.filter(|ms| (0.001..1e9).contains(ms)).unwrap_or(10.0)
    }

    /// Whether its deadline is a timeout after the last ack.
    pub fn has_fixed_timeout(&self) -> bool {
        self.policy() == Some(PolicyKind::Fixed)
    }

    /// `None` if the log names none, or one that we lack.
    pub fn check_mode(&self) -> Option<CheckMode> {
        let name = self.check_mode.as_deref()?;
        CheckMode::ALL.into_iter().find(|mode| mode.name() == name)
    }

    pub fn wakes_at_deadline(&self) -> bool {
        matches!(self.check_mode.as_deref(), Some("deadline" | "race"))
    }

    /// Leaves out settings that only follow from the cell, so that a sweep has one label.
    pub fn label(&self, Timing { interval_ms, timeout_ms }: Timing) -> String {
        let usual_floor = Rule::default_min_deviation(interval_ms.nanos()) as f64 / MS as f64;
        let usual_margin = timeout_ms.saturating_sub(interval_ms).to_f64();
        let unusual_policy =
            self.policy_name.as_ref().filter(|_| self.policy() != Some(PolicyKind::Fixed));
        join([
            self.check_mode.as_ref().map(|mode| format!("{mode} mode")),
            self.check_interval_ms
                .filter(|&ms| ms != 10.0)
                .map(|ms| format!("check every {ms} ms")),
            self.spin_us.filter(|_| self.wakes_at_deadline()).map(|us| format!("spin {us} us")),
            unusual_policy.map(|name| format!("policy {name}")),
            self.phi_threshold.map(|phi| format!("threshold {phi}")),
            self.phi_min_std_ms.filter(|&ms| ms != usual_floor).map(|ms| format!("floor {ms} ms")),
            self.phi_pause_ms.filter(|&ms| ms != 0.0).map(|ms| format!("pause {ms} ms")),
            self.margin_ms.filter(|&ms| ms != usual_margin).map(|ms| format!("margin {ms} ms")),
            self.window.map(|n| format!("window {n}")),
            self.pause_guard.then(|| "pause guard".into()),
            self.recover.then(|| "recover".into()),
            self.uses_crash_evidence().then(|| "crash evidence".into()),
            self.mlock.then(|| "mlock".into()),
            self.sched.as_ref().map(describe_sched),
        ])
    }

    /// The expected latency of a lasting fault at a random moment. Phi's wait depends on the data,
    /// so it has none.
    pub fn model_ms(
        &self,
        Timing { interval_ms, timeout_ms }: Timing,
        link: &Link,
        fault: Fault,
    ) -> Option<f64> {
        if self.sees_evidence_of(fault) {
            // The close travels one way, and the refused connection both.
            return Some(3.0 * link.typical_delay_ms());
        }
        let allowed_silence_ms = match self.policy()? {
            PolicyKind::Fixed => timeout_ms.to_f64(),
            PolicyKind::Chen => interval_ms.to_f64() + self.margin_ms?,
            PolicyKind::Phi => return None,
        };
        let rounding = if self.wakes_at_deadline() { 0.0 } else { self.check_interval_ms() / 2.0 };
        // The last ping that got past the fault has the rest of its round trip to go.
        let under_way_ms = 2.0 * link.typical_delay_ms() - link.delay_to_ms(fault);
        let model = allowed_silence_ms - interval_ms.to_f64() / 2.0 + rounding + under_way_ms;
        // A damaged setting must not stretch a plot's axis past what a float holds.
        Some(model).filter(|ms| ms.abs() < 1e12)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_detector::detect::flags as policy_flags;
    use serde_json::json;

    #[test]
    fn every_setting_of_every_policy_shows_in_the_label() {
        let settings = policy_flags::FLAGS.iter().map(|flag| flag.name);
        for name in settings.filter(|&name| name != policy_flags::POLICY.name) {
            let timing = Timing::whole(100, 400);
            let label = NodeSettings::read(json!({ name: 77 })).label(timing);
            assert!(
                label.contains("77"),
                "{name} is left out, so setups that differ would be pooled"
            );
        }
    }
}
