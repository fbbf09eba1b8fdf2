//! `sweep.json`: what a results folder was made with, so that a sweep resumes and never mixes.

use crate::model::setup::{Machine, Setup};
use crate::render::out_dir::{OutDir, REPORT};
use crate::trial::resume;
use kvnode::internal::base::cli::{Context, Result, failed};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::fs::{self, File, TryLockError};

const NAME: &str = "sweep.json";
pub(super) const FORMAT: u32 = 1;

/// The contents of `sweep.json`. It is written once, so a resumed sweep has the same seed and run
/// ids.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    pub version: String,
    pub created_ms: u64,
    pub seed: u64,
    pub machine: Machine,
    pub settings: SweepSettings,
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

impl Manifest {
    /// Stores this manifest, or returns the one already there if it describes the same sweep.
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
            out.write(NAME, &(serde_json::to_string_pretty(&self).context(NAME)? + "\n"))?;
            return Ok(self);
        }
        let stored: Self = resume::read_manifest(&path)?;
        if stored.format > FORMAT {
            return resume::too_new(&path, &stored.version);
        }
        let mut was = json!(stored.settings);
        let mut now = json!(self.settings);
        if seed_given {
            was["seed"] = stored.seed.into();
            now["seed"] = self.seed.into();
        }
        match resume::differences(&was, &now) {
            None => Ok(stored),
            Some(differences) => failed(format!(
                "{folder} holds a sweep with other settings ({differences}); choose another --out"
            )),
        }
    }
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
