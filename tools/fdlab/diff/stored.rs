//! Reads one side of a comparison.

use crate::presets::PRESETS;
use crate::study::Preset;
use crate::study::coverage::{self, Coverage};
use crate::study::figures::Group;
use crate::study::sources::Sources;
use kvnode_support::cli::{Result, usage};
use kvnode_support::terminal::warn;
use std::collections::BTreeSet;
use std::path::Path;

/// What a folder holds.
pub(super) struct StoredResults {
    pub preset: &'static Preset,
    pub groups: Vec<Group>,
    pub machines: BTreeSet<String>,
    /// What could not be read, or is missing.
    pub notes: Vec<String>,
}

/// Whatever goes wrong here is a usage error, since exit code 1 means a regression.
pub(super) fn read(folder: &Path) -> Result<StoredResults> {
    if let Err(error) = std::fs::read_dir(folder) {
        return usage(format!("cannot read the folder {}: {error}", folder.display()));
    }
    let mut notes = Vec::new();
    let sources = Sources::find(PRESETS, &[folder.into()], &mut notes);
    let preset = sources.preset;
    let results = (preset.read)(&sources, &mut notes);
    let runs = results.runs();
    let valid = runs.iter().filter(|run| run.is_valid).count();
    let missing: usize = coverage::of(&sources, &runs).iter().map(Coverage::missing).sum();
    let planned = runs.len() + missing;
    if valid < planned {
        notes.push(format!(
            "{}: {} of its {planned} {}s are invalid or not done, which can hide or fake a change",
            folder.display(),
            planned - valid,
            preset.run_noun
        ));
    }
    let machines =
        runs.iter().filter_map(|run| Some(run.start.machine.as_ref()?.to_string())).collect();
    let groups = results.figures(&mut notes);
    if groups.iter().flat_map(|group| &group.cells).all(|cell| cell.attempts == 0) {
        notes.iter().for_each(warn);
        return usage(format!(
            "{} holds no valid results of a study. It must hold the runs themselves, at any depth, and \
             not only their report",
            folder.display()
        ));
    }
    Ok(StoredResults { preset, groups, machines, notes })
}
