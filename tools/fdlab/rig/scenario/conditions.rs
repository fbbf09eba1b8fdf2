//! What the flags decide for every trial of a scenario.

use super::fault::ScenarioFault;
use super::file::Scenario;
use crate::network::LinkQuality;
use fdlab_model::setup::join;
use kvnode_values::millis::{Millis, ms};
use serde::{Deserialize, Serialize};

/// The same for all faults and settings.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Conditions {
    pub link: LinkQuality,
    pub victims: usize,
    /// How long `loss` and `none` go on.
    pub observe_ms: Millis,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { link: LinkQuality::default(), victims: 1, observe_ms: ms(10_000) }
    }
}

impl Conditions {
    /// Otherwise a trial runs on loopback, which needs no namespaces.
    pub fn need_a_network(&self, scenario: &Scenario, fault: ScenarioFault) -> bool {
        fault.losses().is_some()
            || self.link != LinkQuality::default()
            || scenario.processes.iter().any(|group| group.host.is_some())
    }

    /// Empty if they are the usual ones.
    pub fn describe(&self) -> String {
        let Self { link: LinkQuality { delay_ms, jitter_ms, loss_rate }, victims, observe_ms } =
            *self;
        join([
            (victims > 1).then(|| format!("{victims} victims")),
            (delay_ms > 0.0).then(|| format!("delay {delay_ms} ms")),
            (jitter_ms > 0.0).then(|| format!("jitter {jitter_ms} ms")),
            (loss_rate > 0.0).then(|| format!("loss rate {loss_rate}")),
            (observe_ms != Self::default().observe_ms)
                .then(|| format!("observed for {observe_ms} ms")),
        ])
    }
}
