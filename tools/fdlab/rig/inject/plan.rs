//! What a trial is to do.

use crate::subject::Subject;
use kvnode_values::millis::Millis;
use kvnode_values::timing::Timing;
use std::path::PathBuf;

/// What all the trials of one setup share.
#[derive(Clone, Debug)]
pub struct TrialSettings {
    pub subject: Subject,
    pub warmup_ms: Millis,
    pub wait_ms: Option<Millis>,
    /// How long to leave A running after it has declared.
    pub linger_ms: Millis,
    pub jobs: usize,
}

/// What sets one trial apart from the others under the same `TrialSettings`.
#[derive(Clone, Debug)]
pub struct TrialPlan {
    pub run_id: String,
    pub folder: PathBuf,
    pub timing: Timing,
    /// Where in the heartbeat cycle the fault should fall, from 0 to 1.
    pub phase: f64,
    pub seed: u64,
}
