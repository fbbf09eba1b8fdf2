//! A study is cells, a sampler and one store. Each command that measures is a `Preset` of it.
//!
//! A *cell* is a setup at a point. *Setups* come from the axes that all studies share: variant,
//! scheduling, load and disturbance. *Points* are a preset's own, such as an interval and a timeout.
//! The sampler fills a cell with *runs*, each in a folder of its own.

pub(crate) mod axes;
pub(crate) mod columns;
pub(crate) mod course;
pub(crate) mod coverage;
pub(crate) mod execute;
pub(crate) mod figures;
pub mod flags;
pub(crate) mod interrupt;
pub(crate) mod latest;
pub(crate) mod plan;
pub(crate) mod pool;
pub(crate) mod remote_flags;
pub(crate) mod sources;
pub(crate) mod store;
pub(crate) mod surroundings;
mod upgrade;

use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use fdlab_model::setup::RunStart;
use fdlab_rig::subject::Subject;
use figures::Group;
use kvnode_support::cli::{Args, Command, Result};
use plan::{Coordinates, PlannedRun};
use serde_json::Value;
use sources::Sources;
use std::path::Path;
use store::Study;

/// One kind of study.
pub(crate) struct Preset {
    pub command: &'static Command,
    /// Reads the flags, and calls `course::run`.
    pub run: fn(&Args) -> Result<()>,
    /// The file that describes a study of this kind.
    pub manifest: &'static str,
    /// Of its report.
    pub title: &'static str,
    /// What a run is called, and the flag that says how much each cell gets.
    pub run_noun: &'static str,
    pub amount_flag: &'static str,
    /// How much of that amount one run takes.
    pub run_size: fn(usize) -> usize,
    /// How the ids of the runs at a point begin. Points are numbered from 0.
    pub run_stem: fn(&Study, usize, &Coordinates) -> String,
    /// What cannot be read is noted.
    pub read: fn(&Sources, &mut Vec<String>) -> Box<dyn Results>,
}

impl Preset {
    pub(crate) fn name(&self) -> &'static str {
        self.command.name.trim_start_matches("fdlab ")
    }
}

/// Makes the runs of a study. Several threads may call it at once.
pub(crate) trait Sampler: Send + Sync + 'static {
    /// Called first, with whether earlier commands have left any valid run.
    fn resume(&self, _: bool) {}

    /// Called for each setup that has runs to make, before any is made.
    fn prepare(&self, _: &Subject) -> Result<Progress> {
        Ok(Progress::GoesOn)
    }

    /// Makes one run, in its folder. An error ends the study.
    fn sample(&self, subject: &Subject, run: &PlannedRun, jobs: usize) -> Result<Progress>;

    /// What is still to be measured, once all of a setup's runs have been made.
    fn follow_up<'a>(&'a self, _: &'a Subject, _: Vec<&'a PlannedRun>) -> Option<FollowUp<'a>> {
        None
    }
}

/// Work that is done under the same load as a setup's runs.
pub(crate) type FollowUp<'a> = Box<dyn FnOnce() -> Result<()> + 'a>;

/// Whether a setup can be measured any further.
pub(crate) enum Progress {
    GoesOn,
    /// For this reason. The other setups go on.
    GivenUp(String),
}

/// The runs that some folders hold.
pub(crate) trait Results {
    fn runs(&self) -> Vec<StoredRun<'_>>;

    /// Writes the tables, and fills the page.
    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report>;

    /// What `diff` compares.
    fn figures(self: Box<Self>, notes: &mut Vec<String>) -> Vec<Group>;
}

/// What every run has.
pub(crate) struct StoredRun<'a> {
    pub folder: &'a Path,
    pub start: &'a RunStart,
    pub is_valid: bool,
    /// False if a resumed study should make it again.
    pub is_final: bool,
}

/// A report's figures for programs.
pub(crate) struct Report {
    pub json: Value,
    /// Why a study with these results has failed.
    pub failure: Option<String>,
}
