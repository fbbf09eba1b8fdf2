//! What the flags decide for every trial of a scenario.

use super::file::Scenario;
use fdlab_model::fault::Fault;
use fdlab_model::link::Link;
use fdlab_model::setup::join;
use kvnode_values::millis::{Millis, ms};
use serde::{Deserialize, Serialize};

/// The same for all faults and settings.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Conditions {
    pub link: Link,
    pub victims: usize,
    /// How long `loss` and `none` go on.
    pub observe_ms: Millis,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { link: Link::default(), victims: 1, observe_ms: ms(10_000) }
    }
}

impl Conditions {
    /// Otherwise a trial runs on loopback, which needs no namespaces.
    pub fn need_a_network(&self, scenario: &Scenario, fault: Fault) -> bool {
        fault.losses().is_some() || !self.link.is_direct() || scenario.has_hosts()
    }

    /// Empty if they are the usual ones.
    pub fn describe(&self) -> String {
        let Self { link, victims, observe_ms } = *self;
        join([
            (victims > 1).then(|| format!("{victims} victims")),
            Some(link.describe()),
            (observe_ms != Self::default().observe_ms)
                .then(|| format!("observed for {observe_ms} ms")),
        ])
    }
}
