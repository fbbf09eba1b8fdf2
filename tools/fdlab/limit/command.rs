//! `fdlab limit`.

use super::results::LimitResults;
use super::sampler::LimitSampler;
use crate::render::output::REPORT_GROUP;
use crate::study::axes::{self, SharedAxes};
use crate::study::course::{self, Design};
use crate::study::plan::Axis;
use crate::study::{Preset, flags};
use fdlab_rig::launch::procfs;
use kvnode_support::cli::{Args, Command, Flag, Result, flag, usage};
use kvnode_values::millis::ms;
use kvnode_values::timing::{MIN_INTERVAL_MS, TIMEOUTS_MS};
use serde_json::json;

const OUR_MODES: [&str; 2] =
    ["deadline=builtin --check_mode deadline", "race=builtin --check_mode race"];
/// Setups take turns this often, each time with a new pair.
const BLOCK_SECONDS: usize = 10;
/// The live run is a fifth as long as the measurement, within these bounds.
const LIVE_SECONDS: [u64; 2] = [2, 20];

pub(super) const INTERVALS: Flag = flag("intervals", "LIST", "1", "Heartbeat intervals in ms");
const DURATION_S: Flag = flag("duration_s", "N", "30", "Seconds for each setup at each interval");
const HB_TIMEOUT_MS: Flag = flag(
    "hb_timeout_ms",
    "MS",
    "",
    "Measure with this timeout in force, and count its false deaths",
);
const LOAD: Flag = flag("load", "LIST", "0,4", "Numbers of CPU hogs, at normal priority");
const OUT: Flag =
    flag("out", "DIR", "results-limit", "Folder for gaps and report; a run resumes in it");

static COMMAND: Command = Command {
    name: "fdlab limit",
    operands: "",
    about: "Finds the shortest timeout that makes no false death on this machine.\n\
            It measures the gaps between the acks of a healthy pair, and then tries the timeout in a live \
            run. Run nothing else meanwhile. With no --variant, it measures our deadline and race modes.",
    groups: &[
        ("Setups", &[axes::VARIANT, axes::SCHED, LOAD, axes::DISTURB, flags::WRAP]),
        ("Sampling", &[INTERVALS, DURATION_S, HB_TIMEOUT_MS, OUT]),
        ("Study", axes::STUDY_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab limit --intervals 0.5,1,10 --load 4 --duration_s 60",
};

pub(crate) static PRESET: Preset = Preset {
    command: &COMMAND,
    run,
    manifest: "limit.json",
    title: "The shortest safe timeout",
    run_noun: "block",
    amount_flag: DURATION_S.name,
    run_size: |seconds| seconds.min(BLOCK_SECONDS),
    run_stem: |_, _, point| format!("gaps_{}", super::sampler::interval_at(point)),
    read: |sources, notes| Box::new(LimitResults::read(sources, notes)),
};

fn run(args: &Args) -> Result<()> {
    let intervals = args.numbers(INTERVALS, MIN_INTERVAL_MS..=ms(10_000))?;
    let timeout_ms = args.optional_number(HB_TIMEOUT_MS, TIMEOUTS_MS)?;
    if timeout_ms.is_some_and(|timeout| intervals.iter().any(|&interval| interval >= timeout)) {
        return usage(format!("{HB_TIMEOUT_MS} must be longer than each of {INTERVALS}"));
    }
    let seconds = args.number(DURATION_S, 1..=86_400)?;
    let design = Design {
        // The tail of one machine says nothing of another's.
        settings: json!({ "hb_timeout_ms": timeout_ms, "machine": procfs::machine() }),
        warnings: vec![],
        shared: SharedAxes::read(args, Default::default(), &OUR_MODES)?,
        points: vec![Axis::new(INTERVALS.name, intervals)],
        amount: seconds as usize,
        out: args.get(OUT)?,
        jobs: 1,
        stagger: 0,
    };
    let live_seconds = (seconds / 5u64).clamp(LIVE_SECONDS[0], LIVE_SECONDS[1]);
    course::run(&PRESET, args, design, LimitSampler { timeout_ms, live_seconds })
}
