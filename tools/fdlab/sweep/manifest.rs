//! `sweep.json`: what a results folder was made with, so that a sweep resumes and never mixes.

use crate::model::setup::{Machine, Setup};
use crate::render::out_dir::{OutDir, REPORT};
use kvnode::internal::base::cli::{Context, Result, failed};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::path::Path;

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

/// FNV-1a over those words of a command that are files, such as a script.
pub(super) fn fingerprint(command: &[OsString]) -> String {
    let files = command.iter().filter(|word| Path::new(word).is_file());
    let bytes = files.flat_map(|file| fs::read(file).unwrap_or_default());
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    format!("{:016x}", bytes.fold(0xcbf2_9ce4_8422_2325, step))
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
        let mut text = String::new();
        let gather = |line: &str| {
            text.push_str(line);
            Ok(())
        };
        kvnode::internal::base::lines::read(&path, gather).context(path.display())?;
        let stored: Self = serde_json::from_str(&text)
            .context(format!("{} is damaged; choose another --out", path.display()))?;
        if stored.format > FORMAT {
            return failed(format!(
                "{} was made by a newer fdlab ({}); upgrade, or choose another --out",
                path.display(),
                stored.version
            ));
        }
        let mut was = json!(stored.settings);
        let mut now = json!(self.settings);
        if seed_given {
            was["seed"] = stored.seed.into();
            now["seed"] = self.seed.into();
        }
        let differs = |(key, value): (&String, &Value)| {
            (was[key] != *value).then(|| format!("{key} was {}, now {value}", was[key]))
        };
        let differences: Vec<_> =
            now.as_object().into_iter().flatten().filter_map(differs).collect();
        if differences.is_empty() {
            return Ok(stored);
        }
        failed(format!(
            "{folder} holds a sweep with other settings ({}); choose another --out",
            differences.join("; ")
        ))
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
