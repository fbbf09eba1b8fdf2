//! A study's folder: a manifest that says what it is to hold, and under `runs/` a folder for each run.

use super::plan::{self, Axis, Coordinates, Plan, PlannedRun, Shard};
use super::{Preset, upgrade};
use crate::render::out_dir::{OutDir, REPORT};
use fdlab_model::setup::Machine;
use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_values::rng::Rng;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) const FORMAT: u64 = 3;
pub(super) const RUNS: &str = "runs";
pub(super) const MAX_RUNS: usize = 1_000_000;

/// The manifest. A study that is resumed or extended keeps its seed and the ids of its runs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Study {
    pub format: u64,
    pub version: String,
    pub created_ms: u64,
    pub seed: u64,
    pub machine: Machine,
    /// All but the axes that must match for a command to go on with it.
    pub settings: Value,
    /// For each variant's name, its command and a fingerprint of its program.
    pub programs: BTreeMap<String, String>,
    /// The first, and then each extension. With none, the study can be read but not resumed.
    pub plans: Vec<Plan>,
    #[serde(skip)]
    pub folder: PathBuf,
}

impl Study {
    /// `None` if the folder holds no study of this kind.
    pub(crate) fn read(preset: &Preset, folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(preset.manifest);
        if !path.exists() {
            return Ok(upgrade::without_manifest(preset, folder));
        }
        let damaged = format!("{} is damaged; restore it, or use another folder", path.display());
        let stored: Value =
            TextFile::open(&path).context(path.display())?.json().context(&damaged)?;
        let study = match stored["format"].as_u64() {
            Some(..FORMAT) => upgrade::manifest(preset, stored),
            Some(FORMAT) | None => Self::deserialize(stored),
            Some(_) => {
                return failed(format!(
                    "{} was made by a newer fdlab ({}); upgrade, or choose another --out",
                    path.display(),
                    stored["version"].as_str().unwrap_or("unknown")
                ));
            }
        };
        let study = Self { folder: folder.into(), ..study.context(&damaged)? };
        if !study.plans.iter().all(|plan| is_within_limit(preset, plan)) {
            return failed(format!("{damaged}: it plans no {}, or too many", preset.run_noun));
        }
        Ok(Some(study))
    }

    pub(crate) fn setups(&self) -> Vec<Coordinates> {
        plan::combinations(self.plans.iter().map(|plan| &plan.setups[..]))
    }

    /// Cell by cell.
    pub(crate) fn runs(&self, preset: &Preset) -> Vec<PlannedRun> {
        let points = plan::combinations(self.plans.iter().map(|plan| &plan.points[..]));
        let points: Vec<_> = points.into_iter().map(Arc::new).collect();
        let rounds = plan::rounds(&self.plans, preset.run_size);
        let places = plan::places(&self.plans, preset.run_size);
        let mut all = Vec::new();
        for setup in 0..self.setups().len() {
            let suffix = if setup == 0 { String::new() } else { format!("_s{}", setup + 1) };
            for (point_number, point) in points.iter().enumerate() {
                let stem = (preset.run_stem)(self, point_number, point);
                let mut rng = Rng::new(Rng::new(self.seed).bits() ^ point_number as u64);
                for ((round_number, &round), &place) in
                    rounds.iter().enumerate().zip(&places[&**point])
                {
                    let id = format!("{stem}_{}{suffix}", round_number + 1);
                    all.push(PlannedRun {
                        folder: self.folder.join(RUNS).join(&id),
                        id,
                        setup,
                        point: point.clone(),
                        point_number,
                        round_number,
                        round,
                        place,
                        seed: rng.below(1 << 32),
                    });
                }
            }
        }
        all
    }

    /// Stores this study, or returns the one in the folder if it is the same. A larger plan extends that
    /// one. Other commands keep away from the shard's runs for as long as the files are held.
    pub(super) fn open(
        self,
        preset: &Preset,
        out: &OutDir,
        shard: Shard,
        is_seed_given: bool,
    ) -> Result<(Self, Vec<File>)> {
        let folder = out.path().display();
        // Shards may start at the same moment.
        let folder_lock = File::open(out.path()).context(&folder)?;
        let _ = folder_lock.lock();
        let has_runs =
            fs::read_dir(out.path().join(RUNS)).is_ok_and(|mut runs| runs.next().is_some());
        let store = |study: Self| {
            out.write(preset.manifest, &format!("{:#}\n", json!(study))).map(|_| study)
        };
        let alone = || claim(out, preset.manifest, Shard::WHOLE).map(drop);
        let study = match Self::read(preset, out.path())? {
            None if has_runs || out.path().join(REPORT).exists() => {
                return failed(format!("{folder} holds other results; choose another --out"));
            }
            None => store(self)?,
            Some(stored) if stored.plans.is_empty() => {
                return failed(format!(
                    "{folder} holds results of release 0.1, which aggregate and diff read, but which \
                     cannot be added to; choose another --out"
                ));
            }
            // A command that failed before it measured anything does not use the folder up.
            Some(_) if !has_runs && alone().is_ok() => store(self)?,
            Some(stored) => match stored.extended_by(&self, preset, is_seed_given)? {
                Some(extended) => alone().and_then(|()| store(extended))?,
                None => stored,
            },
        };
        Ok((study, claim(out, preset.manifest, shard)?))
    }

    /// `None` if `wanted` asks for no more than this has.
    fn extended_by(
        &self,
        wanted: &Self,
        preset: &Preset,
        is_seed_given: bool,
    ) -> Result<Option<Self>> {
        let mut differences = differences(&self.settings, &wanted.settings);
        if is_seed_given && self.seed != wanted.seed {
            differences.push(format!("seed was {}, now {}", self.seed, wanted.seed));
        }
        let has_changed = |name: &&String| {
            wanted.programs.get(*name).is_some_and(|it| *it != self.programs[*name])
        };
        let changed = self.programs.keys().filter(has_changed);
        differences.extend(changed.map(|name| format!("the program of {name} has changed")));
        let [was, now] = [self, wanted].map(|study| &study.plans[study.plans.len() - 1]);
        let mut advice = String::new();
        if differences.is_empty() {
            let mut flags = Vec::new();
            let mut is_larger = now.amount > was.amount;
            for (was, now) in was.axes().zip(now.axes()) {
                let [ours, theirs] = [was, now].map(|axis| BTreeSet::from_iter(&axis.values));
                is_larger |= !theirs.is_subset(&ours);
                if !ours.is_subset(&theirs) {
                    let [before, after] = [was, now].map(|axis| axis.values.join(","));
                    differences.push(format!("{} was [{before}], now [{after}]", was.name));
                    let added = now.values.iter().filter(|value| !ours.contains(value));
                    flags.push(as_flags(&Axis::new(&was.name, was.values.iter().chain(added))));
                }
            }
            if now.amount < was.amount {
                differences
                    .push(format!("{} was {}, now {}", preset.amount_flag, was.amount, now.amount));
                flags.push(Some(format!("--{} {}", preset.amount_flag, was.amount)));
            }
            if differences.is_empty() {
                let plans = self.plans.iter().chain([now]).cloned().collect();
                return Ok(is_larger.then(|| Self {
                    plans,
                    programs: wanted.programs.clone(),
                    ..self.clone()
                }));
            } else if let Some(flags) = flags.into_iter().collect::<Option<Vec<_>>>() {
                advice = format!(", or extend it with {}", flags.join(" "));
            }
        }
        failed(format!(
            "{} holds a study with other settings ({}); choose another --out{advice}",
            self.folder.display(),
            differences.join("; ")
        ))
    }
}

pub(super) fn is_within_limit(preset: &Preset, plan: &Plan) -> bool {
    plan.amount > 0
        && (1..=MAX_RUNS).contains(&plan.total().div_ceil((preset.run_size)(plan.amount)))
}

/// As a user would type it; `None` if one of its values is what no flag gives.
fn as_flags(Axis { name, values }: &Axis) -> Option<String> {
    let flags = match name.as_str() {
        _ if values.iter().any(String::is_empty) => return None,
        "variant" | "disturb" => {
            let words = values.iter().flat_map(|value| [format!("--{name}"), value.clone()]);
            shlex::try_join(words.collect::<Vec<_>>().iter().map(String::as_str)).ok()?
        }
        _ if name.starts_with("set ") => format!("--{name}={}", values.join(",")),
        _ => format!("--{name} {}", values.join(",")),
    };
    Some(flags)
}

/// The fields in which two objects of settings differ, for people.
fn differences(was: &Value, now: &Value) -> Vec<String> {
    let differs = |key: &String| {
        (was[key] != now[key]).then(|| match key.as_str() {
            "program" | "scenario" => format!("the {key} has changed"),
            _ => format!("{key} was {}, now {}", was[key], now[key]),
        })
    };
    let keys: BTreeSet<_> =
        [was, now].into_iter().filter_map(Value::as_object).flat_map(Map::keys).collect();
    keys.into_iter().filter_map(differs).collect()
}

/// Keeps a second study away from the same runs for as long as the files are held.
fn claim(out: &OutDir, name: &str, Shard { number, count }: Shard) -> Result<Vec<File>> {
    let whole = File::options().read(true).write(true).open(out.path().join(name)).context(name)?;
    let mut attempts = vec![if count == 1 { whole.try_lock() } else { whole.try_lock_shared() }];
    let mut files = vec![whole];
    if count > 1 {
        let own = File::create(out.path().join(format!(".shard-{number}-of-{count}")))
            .context("cannot lock the shard")?;
        attempts.push(own.try_lock());
        files.push(own);
        // Shards with another count share runs with this one.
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
            "another study is running in {}; wait for it, or choose another --out",
            out.path().display()
        ));
    }
    Ok(files)
}
