//! `fdlab sweep`.

use super::aggregate::aggregate;
use super::cells;
use super::manifest::{self, Manifest, SweepSettings, SweepShard};
use super::schedule::{all_invalid, execute, plan_trials};
use crate::render::out_dir::OutDir;
use crate::render::output::REPORT_GROUP;
use crate::render::page::ReportPage;
use crate::render::progress::say;
use crate::study::{flags, interrupt, remote_flags};
use fdlab_model::number::counted;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::Conditions;
use fdlab_rig::launch::{procfs, program};
use kvnode_detector::detect::flags::{MAX_INTERVAL_MS, MAX_TIMEOUT_MS};
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag, usage};
use kvnode_support::terminal::warn;
use std::collections::BTreeSet;
use std::path::PathBuf;

const MAX_TRIALS: usize = 1_000_000;

const INTERVALS: Flag = flag("intervals", "LIST", "10,20,50,100,200", "Heartbeat intervals in ms");
const TIMEOUTS: Flag = flag("timeouts", "LIST", "250,400,600,800,1000", "Timeouts in ms");
const TRIALS: Flag =
    flag("trials", "N", "10", "Trials in each cell, spread over the heartbeat cycle");
const WARMUP_MS: Flag = flag("warmup_ms", "MS", "2000", "Time before the fault, at the least");
const JOBS: Flag = flag(
    "jobs",
    "N",
    "",
    "Trials at once [default: 20 a core; 8 a core with --node_bin; 8 with --via_b]",
);
const SHARD: Flag = flag("shard", "I/N", "1/1", "Run only the I-th of N parts, counting from 1");
const OUT: Flag = flag("out", "DIR", "results", "Folder for runs and report");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab sweep",
    operands: "",
    about: "Runs the experiment over a grid of intervals and timeouts, and writes a report.\n\
            Run it again to resume, or with more --trials, --intervals or --timeouts to extend it.",
    groups: &[
        ("Sweep", &[INTERVALS, TIMEOUTS, TRIALS, WARMUP_MS, JOBS, SHARD, OUT, flags::SEED]),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
        ("Machine", flags::MACHINE_GROUP),
        ("Second host", remote_flags::GROUP),
        ("Fault", flags::FAULT_GROUP),
        ("Link", flags::LINK_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab sweep --intervals 50,100 --timeouts 200,400 --wrap \"chrt -f 50\" --out results-rt",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let intervals = args.numbers(INTERVALS, 1..=MAX_INTERVAL_MS)?;
    let timeouts = args.numbers(TIMEOUTS, 1..=MAX_TIMEOUT_MS)?;
    let trials = args.number(TRIALS, 1..=MAX_TRIALS)?;
    let shard = shard(args)?;
    let all = intervals.len().saturating_mul(timeouts.len()).saturating_mul(trials);
    if all > MAX_TRIALS {
        return usage(format!(
            "--intervals, --timeouts and --trials make more than {MAX_TRIALS} trials"
        ));
    }
    let jobs = jobs(args)?;
    let seed = flags::seed(args)?;
    let mut conditions = flags::conditions(args, WARMUP_MS)?;
    let Conditions { warmup_ms, wait_ms, .. } = conditions;
    let sets_timing = |word: &String| {
        let name = word.trim_start_matches('-').replace('-', "_");
        name.starts_with("hb_interval_ms") || name.starts_with("hb_timeout_ms")
    };
    if conditions.launcher.extra.iter().any(sets_timing) {
        return usage("--node_args would override the grid; use --intervals and --timeouts");
    }

    let out = OutDir::create(&args.get::<PathBuf>(OUT)?)?;
    let settings = SweepSettings {
        intervals,
        timeouts,
        trials,
        warmup_ms,
        wait_ms,
        program: args
            .has(flags::NODE_BIN)
            .then(|| program::fingerprint(&conditions.launcher.program)),
        setup: conditions.setup.clone(),
    };
    let manifest = Manifest::new(settings, seed, conditions.machine.clone());
    let manifest = manifest.store_or_match(&out, args.has(flags::SEED))?;
    let _claim = manifest::claim(&out, shard)?;

    let runs = out.path().join("runs");
    let mut pending = plan_trials(&manifest, shard, &runs);
    let planned = pending.len();
    if planned == 0 {
        return usage(format!(
            "--shard {}/{} has no trials; use fewer shards",
            shard.number, shard.count
        ));
    }
    let mut earlier_builds = BTreeSet::new();
    pending.retain(|plan| {
        let Some(trial) = injector::finished(plan) else { return true };
        earlier_builds.insert(trial.evidence.injector.start.build.or(manifest.program()));
        false
    });
    conditions.jobs = jobs.min(pending.len());
    match pending.len() {
        0 => say(format!("All {planned} trials are already done.")),
        left if left < planned => say(format!(
            "Resuming: {left} of {planned} trials to go, {} at a time.",
            conditions.jobs
        )),
        _ => {
            let planned = counted(planned, "trial");
            say(format!("{planned}, {} at a time, seed {}.", conditions.jobs, manifest.seed))
        }
    }
    earlier_builds.remove(&Some(conditions.launcher.build()));
    if !pending.is_empty() && !earlier_builds.is_empty() {
        warn(
            "the trials that are done ran another build of the node, so the new ones will be reported \
             apart from them. For one whole sweep, choose another --out",
        );
    }
    interrupt::run(move || execute(&conditions, pending))?;
    report(args, &manifest, runs, &out)
}

/// A trial mostly sleeps. Another implementation may cost far more to start and to run than ours.
fn jobs(args: &Args) -> Result<usize> {
    let (each_core, most) = if args.has(flags::NODE_BIN) { (8, 32) } else { (20, 64) };
    // sshd turns logins away once ten are under way.
    let most = if args.has(remote_flags::VIA_B) { 8 } else { most };
    Ok(args.optional_number(JOBS, 1..=512)?.unwrap_or((each_core * procfs::cores()).min(most)))
}

fn report(args: &Args, manifest: &Manifest, runs: PathBuf, out: &OutDir) -> Result<()> {
    const GO_ON: &str = "The same command goes on from here";
    let was_interrupted = interrupt::is_interrupted();
    let mut notes = Vec::new();
    let mut trials = cells::read_trials(std::slice::from_ref(&runs), &mut notes);
    if was_interrupted {
        // The logs of the trials under way are half written.
        notes.clear();
        trials.retain(|trial| trial.evidence.injector.end.is_some());
        if trials.is_empty() {
            return failed("interrupted before any trial was done");
        }
    }
    let done = trials.len();
    let all = manifest.settings.count();
    let close = |page: &mut ReportPage| {
        if done < all {
            let rest = if was_interrupted { "it is resumed" } else { "every shard is in" };
            page.warning(format!(
                "this is {done} of the sweep's {all} trials; medians are skewed until {rest}"
            ));
        }
        page.aside(format!("Seed {}, fdlab {}.", manifest.seed, manifest.version));
    };
    match aggregate(args, trials, &notes, out.path(), close)? {
        _ if was_interrupted => {
            failed(format!("interrupted after {done} of {all} trials. {GO_ON}"))
        }
        Some(reason) => all_invalid(&reason),
        None => Ok(()),
    }
}

fn shard(args: &Args) -> Result<SweepShard> {
    let text = args.text(SHARD).unwrap_or_default();
    let parts = text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
    match parts {
        Some((number, count)) if (1..=count).contains(&number) => Ok(SweepShard { number, count }),
        _ => usage(format!("--shard '{text}': expected I/N, with I from 1 to N")),
    }
}
