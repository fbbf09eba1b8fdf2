//! The manifests of formats 1 and 2, of which each command had its own.

use super::Preset;
use super::axes::NO_DISTURBANCE;
use super::plan::{Axis, Plan};
use super::store::{FORMAT, Study};
use fdlab_model::setup::Machine;
use fdlab_rig::launch::program;
use serde::Deserialize;
use serde_json::{Map, Value, from_value};
use std::collections::BTreeMap;
use std::path::Path;

/// What the three had between them.
#[derive(Default, Deserialize)]
#[serde(default)]
struct OldManifest {
    version: String,
    created_ms: u64,
    seed: u64,
    machine: Machine,
    #[serde(alias = "plan")]
    settings: Map<String, Value>,
    /// How many trials a cell had before each extension.
    earlier_trials: Vec<usize>,
}

/// `compare` had none.
pub(super) fn without_manifest(preset: &Preset, folder: &Path) -> Option<Study> {
    let is_old = preset.name() == "compare" && folder.join("compare.csv").exists();
    (is_old && folder.join("runs").exists())
        .then(|| Study { folder: folder.into(), ..Default::default() })
}

pub(super) fn manifest(preset: &Preset, stored: Value) -> serde_json::Result<Study> {
    let OldManifest { version, created_ms, seed, machine, mut settings, mut earlier_trials } =
        from_value(stored)?;
    let mut take = |key: &str| settings.remove(key).unwrap_or_default();
    let points = match preset.name() {
        "sweep" => vec![
            Axis::new("intervals", from_value::<Vec<u64>>(take("intervals"))?),
            Axis::new("timeouts", from_value::<Vec<u64>>(take("timeouts"))?),
        ],
        "scenario" => {
            let faults = Axis::new("fault", from_value::<Vec<String>>(take("faults"))?);
            let grid: BTreeMap<String, Vec<String>> = from_value(take("settings"))?;
            let grid =
                grid.into_iter().map(|(key, values)| Axis::new(&format!("set {key}"), values));
            [faults].into_iter().chain(grid).collect()
        }
        // Its blocks are in one file, and it did not record how many there were to be.
        _ => {
            let settings = settings.into();
            return Ok(Study { format: FORMAT, version, settings, ..Default::default() });
        }
    };
    earlier_trials.push(from_value(take("trials"))?);
    let setups = vec![
        Axis::new("disturb", [NO_DISTURBANCE]),
        Axis::new("load", [take("load").as_u64().unwrap_or(0)]),
        Axis::new("sched", ["normal"]),
        Axis::new("variant", [""]),
    ];
    let plan = |amount| Plan { setups: setups.clone(), points: points.clone(), amount };
    // That of no file at all: the program was found on PATH.
    if settings.get("program").is_some_and(|it| *it == program::fingerprint(&[])) {
        settings.remove("program");
    }
    for key in ["label", "wrap", "inherited"] {
        settings.entry(key).or_insert("".into());
    }
    Ok(Study {
        format: FORMAT,
        version,
        created_ms,
        seed,
        machine,
        settings: settings.into(),
        plans: earlier_trials.into_iter().map(plan).collect(),
        ..Default::default()
    })
}
