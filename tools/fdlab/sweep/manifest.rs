//! `sweep.json`: what a results folder was made with, so that a sweep resumes and never mixes.

use crate::render::out_dir::{OutDir, REPORT};
use crate::study::resume;
use fdlab_model::setup::{Machine, Setup};
use fdlab_rig::launch::program;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::path::Path;

const NAME: &str = "sweep.json";
/// A sweep has format 1 until it is extended with more trials, which that format cannot describe.
const FORMAT: u32 = 1;
const EXTENDED_FORMAT: u32 = 2;

/// The contents of `sweep.json`. A sweep that is resumed or extended keeps its seed and its run
/// ids.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    pub version: String,
    pub created_ms: u64,
    pub seed: u64,
    pub machine: Machine,
    pub settings: SweepSettings,
    /// How many trials a cell had before each extension.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_trials: Vec<usize>,
}

/// Everything that must match for two runs of a sweep to be the same sweep.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SweepSettings {
    pub intervals: Vec<u64>,
    pub timeouts: Vec<u64>,
    pub trials: usize,
    pub warmup_ms: u64,
    pub wait_ms: Option<u64>,
    /// Of `--node_bin`, so that a program that was changed meanwhile is not mixed in.
    pub program: Option<String>,
    #[serde(flatten)]
    pub setup: Setup,
}

impl SweepSettings {
    pub(super) fn count(&self) -> usize {
        self.intervals.len() * self.timeouts.len() * self.trials
    }

    /// The flags for the smallest grid that holds both.
    fn flags_for_both(&self, other: &Self) -> String {
        let both = |ours: &[u64], theirs: &[u64]| {
            let all: BTreeSet<_> = ours.iter().chain(theirs).collect();
            all.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
        };
        format!(
            "--intervals {} --timeouts {} --trials {}",
            both(&self.intervals, &other.intervals),
            both(&self.timeouts, &other.timeouts),
            self.trials.max(other.trials)
        )
    }
}

impl Manifest {
    pub(super) fn new(settings: SweepSettings, seed: u64, machine: Machine) -> Self {
        let version = env!("CARGO_PKG_VERSION").into();
        let created_ms = clock::wall_ms();
        Self {
            format: FORMAT,
            version,
            created_ms,
            seed,
            machine,
            settings,
            earlier_trials: vec![],
        }
    }

    /// That of the sweep which a run's folder is part of.
    pub(super) fn above(run: &Path) -> Option<Self> {
        resume::read_manifest(&run.join("../..").join(NAME)).ok()
    }

    /// The fingerprint of `--node_bin`, if that named any file.
    pub(super) fn program(&self) -> Option<String> {
        self.settings.program.clone().filter(|print| *print != program::fingerprint(&[]))
    }

    fn store(&self, out: &OutDir) -> Result<()> {
        out.write(NAME, &(serde_json::to_string_pretty(self).context(NAME)? + "\n")).map(drop)
    }

    /// Grows to a grid that holds the present one.
    fn extend(mut self, settings: SweepSettings, out: &OutDir) -> Result<Self> {
        let _alone = claim(out, SweepShard { number: 1, count: 1 })?;
        if settings.trials > self.settings.trials {
            self.earlier_trials.push(self.settings.trials);
            self.format = EXTENDED_FORMAT;
        }
        self.settings = settings;
        self.store(out).map(|()| self)
    }

    /// Stores this manifest, or returns the one already there if it describes the same sweep. A
    /// larger grid extends that one.
    pub(super) fn store_or_match(self, out: &OutDir, seed_given: bool) -> Result<Self> {
        let folder = out.path().display();
        let path = out.path().join(NAME);
        // Shards may start at the same moment.
        let folder_lock = File::open(out.path()).context(&folder)?;
        let _ = folder_lock.lock();
        if !path.exists() {
            if fs::read_dir(out.path().join("runs")).is_ok_and(|mut runs| runs.next().is_some())
                || out.path().join(REPORT).exists()
            {
                return failed(format!(
                    "{folder} holds results that no sweep made; choose another --out"
                ));
            }
            return self.store(out).map(|()| self);
        }
        let stored: Self = resume::read_manifest(&path)?;
        if stored.format > EXTENDED_FORMAT {
            return resume::too_new(&path, &stored.version);
        }
        let mut was = json!(stored.settings);
        let mut now = json!(self.settings);
        if seed_given {
            was["seed"] = stored.seed.into();
            now["seed"] = self.seed.into();
        }
        let Some(differences) = resume::differences(&was, &now) else { return Ok(stored) };
        for key in ["intervals", "timeouts", "trials"] {
            was[key] = now[key].clone();
        }
        let both = self.settings.flags_for_both(&stored.settings);
        let advice = if resume::differences(&was, &now).is_some() {
            String::new()
        } else if both == self.settings.flags_for_both(&self.settings) {
            return stored.extend(self.settings, out);
        } else {
            format!(", or extend it with {both}")
        };
        failed(format!(
            "{folder} holds a sweep with other settings ({differences}); choose another --out{advice}"
        ))
    }
}

/// How many trials the sweep in this folder is to have, if it holds one.
pub(crate) fn planned_trials(folder: &Path) -> Option<usize> {
    Some(resume::read_manifest::<Manifest>(&folder.join(NAME)).ok()?.settings.count())
}

/// One of the equal parts into which a sweep's trials are dealt. `number` is from 1 to `count`.
#[derive(Clone, Copy)]
pub(super) struct SweepShard {
    pub number: usize,
    pub count: usize,
}

/// Keeps a second sweep away from the same trials for as long as the files are held.
pub(super) fn claim(out: &OutDir, SweepShard { number, count }: SweepShard) -> Result<Vec<File>> {
    let whole = File::options().read(true).write(true).open(out.path().join(NAME)).context(NAME)?;
    let mut attempts = vec![if count == 1 { whole.try_lock() } else { whole.try_lock_shared() }];
    let mut files = vec![whole];
    if count > 1 {
        let own = File::create(out.path().join(format!(".shard-{number}-of-{count}")))
            .context("cannot lock the shard")?;
        attempts.push(own.try_lock());
        files.push(own);
        // Shards with another count share trials with this one.
        let overlaps =
            |name: &str| name.starts_with(".shard-") && !name.ends_with(&format!("-of-{count}"));
        let entries = fs::read_dir(out.path()).into_iter().flatten().flatten();
        let others = entries.filter(|entry| overlaps(&entry.file_name().to_string_lossy()));
        attempts.extend(
            others.filter_map(|entry| Some(File::open(entry.path()).ok()?.try_lock_shared())),
        );
    }
    // A file system without locks is no reason to refuse.
    if attempts.iter().any(|attempt| matches!(attempt, Err(TryLockError::WouldBlock))) {
        return failed(format!(
            "another sweep is running in {}; wait for it, or choose another --out",
            out.path().display()
        ));
    }
    Ok(files)
}
