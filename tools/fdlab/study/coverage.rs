//! How much of its plan a study has. Its shards count together.

use super::StoredRun;
use super::plan::{Coordinates, Plan};
use super::sources::Sources;
use fdlab_model::number::counted;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// How often each run of a study was made.
pub(crate) struct Coverage<'a> {
    /// That of its first shard.
    folder: &'a Path,
    /// For each setup, by the runs' places.
    counts: BTreeMap<Coordinates, BTreeMap<usize, usize>>,
}

pub(crate) fn of<'a>(sources: &'a Sources, runs: &[StoredRun]) -> Vec<Coverage<'a>> {
    let made: BTreeSet<_> = runs.iter().map(|run| run.folder).collect();
    let mut all = BTreeMap::new();
    for study in &sources.studies {
        let mut identity =
            json!([study.plans.iter().map(Plan::sorted).collect::<Vec<_>>(), study.settings]);
        // Shards on several hosts may have been built apart, and each knows its own machine.
        identity[1].as_object_mut().map(|it| (it.remove("program"), it.remove("machine")));
        let empty = Coverage { folder: &study.folder, counts: BTreeMap::new() };
        let (counts, setups) =
            (&mut all.entry(identity.to_string()).or_insert(empty).counts, study.setups());
        for run in study.runs(sources.preset) {
            let count =
                counts.entry(setups[run.setup].clone()).or_default().entry(run.place).or_default();
            *count += usize::from(made.contains(&*run.folder));
        }
    }
    all.into_values().collect()
}

impl Coverage<'_> {
    /// A setup with no run at all, such as a class that was skipped, skews no other's figures.
    fn begun(&self) -> impl Iterator<Item = &BTreeMap<usize, usize>> {
        self.counts.values().filter(|setup| setup.values().any(|&count| count > 0))
    }

    pub(crate) fn missing(&self) -> usize {
        self.begun().flat_map(BTreeMap::values).filter(|&&count| count == 0).count()
    }

    pub(super) fn warnings(&self, noun: &str) -> Vec<String> {
        let study = format!("the study in {}", self.folder.display());
        let counts: Vec<_> = self.begun().flat_map(BTreeMap::values).copied().collect();
        let (planned, missing) = (counts.len(), self.missing());
        let least = counts.iter().copied().min().unwrap_or(0).max(1);
        let repeated = counts.iter().filter(|&&count| count > least).count();
        let absent = self.counts.len() - self.begun().count();
        let all = [
            (missing > 0).then(|| {
                format!(
                    "this is {} of the {planned} {noun}s of {study}; its figures are skewed until all \
                     are done, in every shard",
                    planned - missing
                )
            }),
            (repeated > 0).then(|| {
                format!(
                    "{} of {study} came more often than the rest, as when a shard is run twice; that \
                     skews its figures",
                    counted(repeated, noun)
                )
            }),
            (absent > 0).then(|| format!("{study} has no {noun} of {} of its {}", absent, counted(self.counts.len(), "setup"))),
        ];
        all.into_iter().flatten().collect()
    }
}
