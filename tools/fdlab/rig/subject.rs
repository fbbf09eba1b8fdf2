//! What is measured, and under which conditions.

use crate::launch::launcher::Launcher;
use crate::launch::procfs;
use fdlab_model::setup::{RunStart, Setup};

/// One setup, ready to run.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    pub launcher: Launcher,
    pub setup: Setup,
    /// Its place among the setups of its study.
    pub number: usize,
}

impl Subject {
    /// What is recorded with each run.
    pub fn run_start(&self, seed: u64, jobs: usize) -> RunStart {
        RunStart {
            setup: Some(self.setup.clone()),
            jobs: Some(jobs),
            seed: Some(seed),
            machine: Some(procfs::machine()),
            host: Some(procfs::host_name()),
            setup_number: self.number,
            build: Some(self.launcher.build()),
            ..Default::default()
        }
    }
}
