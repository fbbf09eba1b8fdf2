//! `fdlab jitter`.

use super::results::JitterResults;
use super::sampler::JitterSampler;
use crate::render::output::REPORT_GROUP;
use crate::study::axes::{self, SharedAxes};
use crate::study::course::{self, Design};
use crate::study::{Preset, flags};
use fdlab_rig::jitter::block::BlockSettings;
use fdlab_rig::launch::procfs;
use kvnode_support::cli::{Args, Command, Flag, Result, flag, usage};
use serde_json::json;

const OUR_MODES: [&str; 3] =
    ["tick=builtin", "deadline=builtin --check_mode deadline", "race=builtin --check_mode race"];
/// A block is long enough to hold a whole burst of late samples, and short enough for a cell to have
/// many.
const MAX_BLOCK_SAMPLES: usize = 100;
const WANTED_BLOCKS: usize = 10;
const MAX_SAMPLES: usize = 10_000_000;

const SCHED: Flag =
    flag("sched", "LIST", "normal,nice,fifo", "Classes: normal, nice (-10) and fifo (chrt -f 50)");
const LOAD: Flag = flag("load", "LIST", "0,4", "Numbers of CPU hogs, at normal priority");
const CLIENTS: Flag = flag("clients", "N", "0", "Clients that send the node GET and SET meanwhile");
const SAMPLES: Flag = flag("samples", "N", "1000", "Verdicts for each setup");
const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "5", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "15", "Silence that means death");
const OUT: Flag =
    flag("out", "DIR", "results-jitter", "Folder for samples and report; a run resumes in it");

static COMMAND: Command = Command {
    name: "fdlab jitter",
    operands: "",
    about: "Measures how late verdicts come, out to the 99.9th percentile, from outside the node.\n\
            It plays the peer, withholds an ack, and times the verdict. Run nothing else meanwhile.\n\
            With no --variant, it measures our three check modes.",
    groups: &[
        ("Setups", &[axes::VARIANT, SCHED, LOAD, axes::DISTURB, flags::WRAP]),
        ("Sampling", &[SAMPLES, HB_INTERVAL_MS, HB_TIMEOUT_MS, CLIENTS, OUT]),
        ("Study", axes::STUDY_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab jitter --variant ours=\"builtin --check_mode race\" \\\n    --variant theirs=./my-node --sched normal",
};

pub(crate) static PRESET: Preset = Preset {
    command: &COMMAND,
    run,
    manifest: "jitter.json",
    title: "How late verdicts come",
    run_noun: "block",
    amount_flag: SAMPLES.name,
    run_size: |samples| samples.div_ceil(WANTED_BLOCKS).min(MAX_BLOCK_SAMPLES),
    run_stem: |_, _, _| "block".into(),
    read: |sources, notes| Box::new(JitterResults::read(sources, notes)),
};

fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    if timing.timeout_ms < timing.interval_ms * 3 {
        return usage(format!("{HB_TIMEOUT_MS} must be at least three times {HB_INTERVAL_MS}"));
    }
    let settings = BlockSettings { timing, clients: args.number(CLIENTS, 0..=1000)? };
    let shared = SharedAxes::read(args, Default::default(), &OUR_MODES)?;
    let design = Design {
        // The tail of one machine says nothing of another's.
        settings: json!({ "timing": timing, "clients": settings.clients, "machine": procfs::machine() }),
        warnings: shared.memory_warning().into_iter().collect(),
        shared,
        points: vec![],
        amount: args.number(SAMPLES, 1..=MAX_SAMPLES)?,
        out: args.get(OUT)?,
        jobs: 1,
        stagger: 0,
    };
    course::run(&PRESET, args, design, JitterSampler { settings, methods: Default::default() })
}
