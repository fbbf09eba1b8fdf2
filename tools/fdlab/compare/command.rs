//! `fdlab compare`.

use super::results::CompareResults;
use super::sampler::CompareSampler;
use crate::render::output::REPORT_GROUP;
use crate::study::axes::{self, SharedAxes, VARIANT};
use crate::study::course::{self, Design};
use crate::study::{Preset, flags};
use kvnode_support::cli::{Args, Command, Flag, Result, flag, usage};
use kvnode_values::timing::Timing;
use serde::Deserialize;
use serde_json::json;

const BASELINE: Flag = flag(
    "baseline",
    "NAME",
    "",
    "Ratios of the variants from NAME on are over it; repeatable [default: the first]",
);
const TRIALS: Flag = flag("trials", "N", "200", "Trials of each variant");
const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "10", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "50", "Silence that means death");
const WARMUP_MS: Flag = flag("warmup_ms", "MS", "80", "Time before the fault, at the least");
const OUT: Flag = flag("out", "DIR", "results-compare", "Folder for runs and report");

static COMMAND: Command = Command {
    name: "fdlab compare",
    operands: "",
    about: "Compares implementations: interleaved trials, one at a time, with the same kill phases.",
    groups: &[
        ("Comparison", &[BASELINE, TRIALS, HB_INTERVAL_MS, HB_TIMEOUT_MS, WARMUP_MS, OUT]),
        ("Setups", axes::GROUP),
        ("Study", axes::STUDY_GROUP),
        ("Fault", flags::FAULT_GROUP),
        ("Link", flags::LINK_GROUP),
        ("Private network", flags::NETWORK_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab compare --variant ours=\"builtin --check_mode deadline\" \\\n    --variant theirs=./my-node",
};

pub(crate) static PRESET: Preset = Preset {
    command: &COMMAND,
    run,
    manifest: "compare.json",
    title: "Detectors compared",
    run_noun: "trial",
    amount_flag: TRIALS.name,
    run_size: |_| 1,
    run_stem: |study, _, _| {
        Timing::deserialize(&study.settings["timing"]).unwrap_or_default().run_id(study.created_ms)
    },
    read: |sources, notes| Box::new(CompareResults::read(sources, notes)),
};

fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    let amount = args.number(TRIALS, 1..=100_000)?;
    let trial = flags::trial_settings(args, WARMUP_MS)?;
    let shared = SharedAxes::read(args, trial.subject.clone(), &[])?;
    if let Some(name) = args.all(BASELINE).find(|name| !shared.has_variant(name)) {
        return usage(format!("{BASELINE} '{name}' is not the name of a {VARIANT}"));
    } else if !args.has(VARIANT) {
        return usage(format!("{VARIANT} NAME=COMMAND is required; see fdlab compare --help"));
    }
    let setup = &trial.subject.setup;
    let design = Design {
        settings: json!({
            "timing": timing,
            "warmup_ms": trial.warmup_ms,
            "wait_ms": trial.wait_ms,
            "fault": setup.fault,
            "observe_ms": setup.observe_ms,
            "link": setup.link,
            "baselines": args.all(BASELINE).collect::<Vec<_>>(),
        }),
        warnings: shared.memory_warning().into_iter().collect(),
        shared,
        points: vec![],
        amount,
        out: args.get(OUT)?,
        // A busy core wakes faster than an idle one.
        jobs: 1,
        stagger: 0,
    };
    course::run(&PRESET, args, design, CompareSampler { settings: trial, timing })
}
