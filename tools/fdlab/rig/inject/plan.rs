//! What a trial is to do.

use crate::launch::launcher::Launcher;
use fdlab_model::setup::{Machine, Setup};
use kvnode_values::timing::Timing;
use std::path::PathBuf;

/// What all the trials of one implementation share.
#[derive(Clone, Debug)]
pub struct Conditions {
    pub launcher: Launcher,
    pub setup: Setup,
    pub warmup_ms: u64,
    pub wait_ms: Option<u64>,
    /// How long to leave A running after it has declared.
    pub linger_ms: u64,
    pub jobs: usize,
    pub machine: Machine,
}

/// What sets one trial apart from the others under the same `Conditions`.
#[derive(Clone, Debug)]
pub struct TrialPlan {
    pub run_id: String,
    pub folder: PathBuf,
    pub timing: Timing,
    /// Where in the heartbeat cycle the fault should fall, from 0 to 1.
    pub phase: f64,
    pub seed: u64,
}

/// The middle of the `index`th of `count` equal parts of the heartbeat cycle.
pub fn stratified_phase(index: usize, count: usize) -> f64 {
    (index as f64 + 0.5) / count as f64
}
