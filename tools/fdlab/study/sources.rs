//! The folders that a report is made from.

use super::plan::PlannedRun;
use super::store::{RUNS, Study};
use super::{Preset, StoredRun, coverage};
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use fdlab_model::text_file::TextFile;
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::path::PathBuf;

/// Studies of one kind, and the folders under which they were found.
pub(crate) struct Sources<'a> {
    pub preset: &'a Preset,
    pub roots: Vec<PathBuf>,
    pub studies: Vec<Study>,
    /// Some runs are still being written.
    pub is_interrupted: bool,
}

impl<'a> Sources<'a> {
    pub(super) fn of_own(preset: &'a Preset, study: &Study) -> Self {
        let roots = Vec::from_iter(Some(study.folder.join(RUNS)));
        Self { preset, roots, studies: vec![study.clone()], is_interrupted: false }
    }

    /// Looks at any depth. Logs that belong to no study, and a mixture of kinds, go to the first preset.
    pub(crate) fn find(presets: &[&'a Preset], roots: &[PathBuf], notes: &mut Vec<String>) -> Self {
        let mut found: Vec<(&Preset, Study)> = Vec::new();
        let (mut seen, mut has_loose_logs) = (HashSet::new(), false);
        let mut pending: Vec<_> = roots.iter().rev().cloned().collect();
        while let Some(folder) = pending.pop() {
            if !seen.insert(fs::canonicalize(&folder).unwrap_or_else(|_| folder.clone())) {
                continue;
            }
            let study = presets.iter().find_map(|&preset| {
                let read =
                    Study::read(preset, &folder).inspect_err(|why| notes.push(why.to_string()));
                Some((preset, read.ok()??))
            });
            has_loose_logs |=
                [INJECTOR_LOG, DETECTOR_LOG].iter().any(|log| folder.join(log).exists());
            let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
            let mut inner: Vec<_> =
                entries.map(|entry| entry.path()).filter(|it| it.is_dir()).collect();
            inner.retain(|path| study.is_none() || !path.ends_with(RUNS));
            inner.sort();
            pending.extend(inner.into_iter().rev());
            found.extend(study);
        }
        let kinds: BTreeSet<_> = found.iter().map(|(preset, _)| preset.name()).collect();
        let preset = if kinds.len() == 1 && !has_loose_logs { found[0].0 } else { presets[0] };
        let (own, others): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|(it, _)| it.name() == preset.name());
        notes.extend(others.into_iter().map(|(kind, study)| {
            let (folder, name) = (study.folder.display(), kind.name());
            format!("{folder} holds results of {name}, whose own report needs them apart from other kinds")
        }));
        let studies = own.into_iter().map(|(_, study)| study).collect();
        Self { preset, roots: roots.into(), studies, is_interrupted: false }
    }

    /// The file of this name in each run that has one, in the order of the plans. A copy counts once.
    pub(crate) fn records<T: DeserializeOwned>(
        &self,
        name: &str,
        notes: &mut Vec<String>,
    ) -> Vec<(&Study, PlannedRun, T)> {
        let (mut all, mut seen) = (Vec::new(), HashSet::new());
        for study in &self.studies {
            for run in study.runs(self.preset) {
                let path = run.folder.join(name);
                if !path.exists() {
                    continue;
                } else if seen.contains(&(study.created_ms, study.seed, run.id.clone())) {
                    notes.push(format!(
                        "{}: skipped: a copy of run {}",
                        run.folder.display(),
                        run.id
                    ));
                    continue;
                }
                match TextFile::open(&path).and_then(TextFile::json) {
                    Ok(record) => {
                        seen.insert((study.created_ms, study.seed, run.id.clone()));
                        all.push((study, run, record));
                    }
                    Err(error) => notes.push(format!("{}: skipped: {error}", path.display())),
                }
            }
        }
        all.sort_by_key(|(_, run, _)| (run.setup, run.point_number, run.round_number));
        all
    }

    pub(super) fn warnings(&self, runs: &[StoredRun]) -> Vec<String> {
        let mut machines: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for start in runs.iter().map(|run| run.start) {
            let setup = (start.setup.as_ref().map(|setup| setup.describe()), &start.build);
            machines
                .entry(setup)
                .or_default()
                .extend(start.machine.as_ref().map(ToString::to_string));
        }
        let most = machines.values().map(BTreeSet::len).max().filter(|&count| count > 1);
        let pooled = most.map(|count| {
            format!(
                "{}s from {count} different machines are pooled; --label keeps them apart",
                self.preset.run_noun
            )
        });
        let gaps =
            coverage::of(self, runs).into_iter().flat_map(|it| it.warnings(self.preset.run_noun));
        let quotas = runs.iter().filter_map(|run| run.start.setup.as_ref()?.describe_quota());
        let quotas = quotas.collect::<BTreeSet<_>>().into_iter().map(|quota| {
            format!(
                "fdlab, its nodes and any load shared {quota}. Whenever that is used up the kernel stops \
                 them all, which can decide every figure"
            )
        });
        gaps.chain(pooled).chain(quotas).collect()
    }
}
