//! The network between the two nodes of a trial.

use serde::{Deserialize, Serialize};

/// What the proxy does to each packet, in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Link {
    pub delay_ms: f64,
    /// A uniform extra delay, from 0 to this.
    pub jitter_ms: f64,
    /// The chance that a packet, and all behind it, is held for `stall_ms`.
    pub stall_rate: f64,
    pub stall_ms: f64,
}

impl Link {
    pub(crate) fn is_direct(&self) -> bool {
        self.delay_ms == 0.0 && self.jitter_ms == 0.0 && self.stall_rate == 0.0
    }

    /// One way, leaving out stalls, which move a median little.
    pub(crate) fn typical_delay_ms(&self) -> f64 {
        self.delay_ms + self.jitter_ms / 2.0
    }
}
