//! The heartbeat interval and timeout, as one value.

use serde::{Deserialize, Serialize};

/// A detector's two main settings, as flags, logs and reports state them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Timing {
    /// The time between heartbeats.
    pub interval_ms: u64,
    /// The silence that means death.
    pub timeout_ms: u64,
}

impl Timing {
    /// The usual form of the id of a run with these settings.
    pub fn run_id(self, started_ms: u64) -> String {
        format!("fd_run_{}_{}_{started_ms}", self.interval_ms, self.timeout_ms)
    }
}
