//! `fdlab sweep`.

use super::results::{self, SweepResults};
use super::sampler::{SweepSampler, timing_at};
use crate::render::output::REPORT_GROUP;
use crate::study::axes::{self, SharedAxes, VARIANT};
use crate::study::course::{self, Design};
use crate::study::plan::Axis;
use crate::study::{Preset, flags, remote_flags};
use fdlab_rig::launch::{procfs, program};
use kvnode_support::cli::{Args, Command, Flag, Result, flag, usage};
use kvnode_values::millis::ms;
use kvnode_values::timing::{INTERVALS_MS, TIMEOUTS_MS};
use serde_json::json;

const INTERVALS: Flag = flag("intervals", "LIST", "10,20,50,100,200", "Heartbeat intervals in ms");
const TIMEOUTS: Flag = flag("timeouts", "LIST", "250,400,600,800,1000", "Timeouts in ms");
const TRIALS: Flag =
    flag("trials", "N", "10", "Trials in each cell, spread over the heartbeat cycle");
const WARMUP_MS: Flag = flag("warmup_ms", "MS", "2000", "Time before the fault, at the least");
const JOBS: Flag = flag(
    "jobs",
    "N",
    "",
    "Trials at once [default: 20 a core; 8 a core with --node_bin or --variant; 8 with --via_b]",
);
const OUT: Flag = flag("out", "DIR", "results", "Folder for runs and report");

static COMMAND: Command = Command {
    name: "fdlab sweep",
    operands: "",
    about: "Runs the experiment over a grid of intervals and timeouts, and writes a report.\n\
            Run it again to resume, or with more trials, intervals, timeouts or setups to extend it.",
    groups: &[
        ("Sweep", &[INTERVALS, TIMEOUTS, TRIALS, WARMUP_MS, JOBS, OUT]),
        ("Setups", axes::GROUP),
        ("Study", axes::STUDY_GROUP),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
        ("Second host", remote_flags::GROUP),
        ("Fault", flags::FAULT_GROUP),
        ("Link", flags::LINK_GROUP),
        ("Private network", flags::NETWORK_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab sweep --sched normal,nice,fifo --load 0,4 --out results-sched",
};

pub(crate) static PRESET: Preset = Preset {
    command: &COMMAND,
    run,
    manifest: "sweep.json",
    title: "Heartbeat failure detection",
    run_noun: "trial",
    amount_flag: TRIALS.name,
    run_size: |_| 1,
    run_stem: |study, _, point| timing_at(point).run_id(study.created_ms),
    read: |sources, notes| Box::new(SweepResults(results::read(sources, false, notes))),
};

fn run(args: &Args) -> Result<()> {
    let points = vec![
        Axis::new(INTERVALS.name, args.numbers(INTERVALS, INTERVALS_MS)?),
        Axis::new(TIMEOUTS.name, args.numbers(TIMEOUTS, TIMEOUTS_MS)?),
    ];
    let amount = args.number(TRIALS, 1..=1_000_000)?;
    let mut trial = flags::trial_settings(args, WARMUP_MS)?;
    if let Some(flag) =
        flags::IMPLEMENTATION_GROUP.iter().find(|&&flag| args.has(flag) && args.has(VARIANT))
    {
        return usage(format!(
            "{flag} cannot go with {VARIANT}; put it into each variant's command"
        ));
    }
    flags::choose_node(args, &mut trial.subject)?;
    let sets_timing = |text: &str| {
        let text = text.replace('-', "_");
        text.contains("__hb_interval_ms") || text.contains("__hb_timeout_ms")
    };
    for flag in [flags::NODE_ARGS, VARIANT] {
        if args.all(flag).any(sets_timing) {
            return usage(format!(
                "{flag} would override the grid; use {INTERVALS} and {TIMEOUTS}"
            ));
        }
    }
    let (setup, launcher) = (&trial.subject.setup, &trial.subject.launcher);
    let design = Design {
        settings: json!({
            "warmup_ms": trial.warmup_ms,
            "wait_ms": trial.wait_ms,
            "program": args.has(flags::NODE_BIN).then(|| program::build(&launcher.program, &[])),
            "implementation": setup.implementation,
            "node_args": setup.node_args,
            "fault": setup.fault,
            "observe_ms": setup.observe_ms,
            "link": setup.link,
            "via_b": Some(&setup.via_b).filter(|via| !via.is_empty()),
        }),
        shared: SharedAxes::read(args, trial.subject.clone(), &[])?,
        points,
        amount,
        out: args.get(OUT)?,
        jobs: jobs(args)?,
        stagger: trial.warmup_ms.min(ms(2000)).nanos(),
        warnings: vec![],
    };
    course::run(
        &PRESET,
        args,
        design,
        SweepSampler { settings: trial, never_started: Default::default() },
    )
}

/// A trial mostly sleeps. Another implementation may cost far more to start and to run than ours.
fn jobs(args: &Args) -> Result<usize> {
    let (each_core, most) =
        if args.has(flags::NODE_BIN) || args.has(VARIANT) { (8, 32) } else { (20, 64) };
    // sshd turns logins away once ten are under way.
    let most = if args.has(remote_flags::VIA_B) { 8 } else { most };
    Ok(args.optional_number(JOBS, 1..=512)?.unwrap_or((each_core * procfs::cores()).min(most)))
}
