//! The network between the two nodes of a trial.

use kvnode_values::millis::Millis;
use serde::{Deserialize, Serialize};

/// What the proxy does to each packet, in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    pub delay_ms: f64,
    /// A uniform extra delay, from 0 to this.
    pub jitter_ms: f64,
    /// The chance that a packet, and all behind it, is held for `stall_ms`.
    pub stall_rate: f64,
    pub stall_ms: f64,
    /// Absent unless asked for, so that other links are stored as they always were.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outages: Option<RepeatedOutages>,
}

/// Spells in which a link loses every packet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RepeatedOutages {
    pub length_ms: Millis,
    /// The mean time from the start of one to the start of the next.
    pub every_ms: Millis,
}

impl Link {
    pub fn is_direct(&self) -> bool {
        self.delay_ms == 0.0
            && self.jitter_ms == 0.0
            && self.stall_rate == 0.0
            && self.outages.is_none()
    }

    /// One way, leaving out stalls, which move a median little.
    pub fn typical_delay_ms(&self) -> f64 {
        self.delay_ms + self.jitter_ms / 2.0
    }
}
