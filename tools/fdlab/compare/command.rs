//! `fdlab compare`.

use super::report::{Comparison, ComparisonReport};
use super::tick_phase::{EXTRA_TIMEOUTS_MS, SteadyOvershoot, TicksInStep, overshoots_us};
use super::variant::Variant;
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::progress::{Progress, say};
use crate::study::{flags, variant};
use fdlab_model::number::counted;
use fdlab_rig::floor;
use fdlab_rig::hogs::Hogs;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::{Conditions, TrialPlan, stratified_phase};
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::scratch::Scratch;
use fdlab_rig::variant::NamedCommand;
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag, usage};
use kvnode_support::os::clock;
use kvnode_values::rng::Rng;
use kvnode_values::timing::Timing;
use std::path::PathBuf;

/// Bare sleeps measured in each round, at the checker's own period.
const FLOOR_SAMPLES: usize = 5;
const FLOOR_PERIOD_US: u64 = 10_000;

const VARIANT: Flag = flag(
    "variant",
    "NAME=COMMAND",
    "",
    "An implementation; repeat it. The command 'builtin' is our node",
);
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

pub(crate) static COMMAND: Command = Command {
    name: "fdlab compare",
    operands: "",
    about: "Compares implementations: interleaved trials, one at a time, with the same kill phases.",
    groups: &[
        (
            "Comparison",
            &[
                VARIANT,
                BASELINE,
                TRIALS,
                HB_INTERVAL_MS,
                HB_TIMEOUT_MS,
                WARMUP_MS,
                OUT,
                flags::SEED,
            ],
        ),
        ("Machine", flags::MACHINE_GROUP),
        ("Fault", flags::FAULT_GROUP),
        ("Link", flags::LINK_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab compare --variant ours=\"builtin --check_mode deadline\" --variant theirs=./my-node",
};

/// A variant, and how to run its trials.
struct VariantRun {
    variant: Variant,
    conditions: Conditions,
}

impl VariantRun {
    /// Runs a few more trials if its overshoot is so steady that its ticks may be in step.
    fn try_other_timeouts(&self, timing: Timing, seed: u64) -> Result<Option<TicksInStep>> {
        let Some(steady) = SteadyOvershoot::of(&self.variant.trials) else { return Ok(None) };
        let scratch = Scratch::new()?;
        let trial = |extra_ms: &u64| {
            let timing = Timing { timeout_ms: timing.timeout_ms + extra_ms, ..timing };
            let run_id = timing.run_id(clock::wall_ms());
            let folder = scratch.path().join(&run_id);
            injector::run(&self.conditions, &TrialPlan { run_id, folder, timing, phase: 0.5, seed })
        };
        let others = EXTRA_TIMEOUTS_MS.iter().map(trial).collect::<Result<Vec<_>>>()?;
        Ok(steady.judge(&overshoots_us(&others)))
    }
}

fn variants(
    args: &Args,
    commands: Vec<NamedCommand>,
    shared: &Conditions,
) -> Result<Vec<VariantRun>> {
    let mut all: Vec<VariantRun> = Vec::new();
    for NamedCommand { name, command, launcher } in commands {
        let mut conditions = Conditions {
            launcher: Launcher { wrap: shared.launcher.wrap.clone(), ..launcher },
            ..shared.clone()
        };
        conditions.setup.implementation = format!("{name}: {command}");
        let is_baseline = args.all(BASELINE).any(|baseline| baseline == name);
        let baseline = match all.last() {
            Some(previous) if !is_baseline => previous.variant.baseline,
            _ => all.len(),
        };
        let variant = Variant { name, command, baseline, ..Default::default() };
        all.push(VariantRun { variant, conditions });
    }
    match args.all(BASELINE).find(|name| all.iter().all(|run| run.variant.name != *name)) {
        Some(name) => usage(format!("--baseline '{name}' is not the name of a --variant")),
        None if all.is_empty() => {
            usage("--variant NAME=COMMAND is required; see fdlab compare --help")
        }
        None => Ok(all),
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    let seed = flags::seed(args)?;
    let trials = args.number(TRIALS, 1..=100_000)?;
    let mut shared = flags::conditions_without_launcher(args, WARMUP_MS)?;
    shared.launcher.wrap = flags::wrap(args)?;
    let commands = variant::parse(VARIANT, args.all(VARIANT))?;
    let warnings = variant::memory_warning(&commands).into_iter().collect();
    let mut variants = variants(args, commands, &shared)?;
    let out = OutDir::create_fresh(&args.get::<PathBuf>(OUT)?, "runs")?;
    say(format!(
        "{} of each of {} variants, one at a time, seed {seed}.",
        counted(trials, "trial"),
        variants.len()
    ));

    let mut rng = Rng::new(seed);
    let started_ms = clock::wall_ms();
    let mut floor_us = Vec::new();
    let mut rounds: Vec<_> = (0..trials).collect();
    rng.shuffle(&mut rounds);
    let hogs = Hogs::start(shared.setup.load)?;
    let progress = Progress::new(trials, "rounds");
    for round in rounds {
        // A new order each round, so that no variant always follows the same other.
        let mut order: Vec<_> = (0..variants.len()).collect();
        let link_seed = rng.below(1 << 32);
        rng.shuffle(&mut order);
        for index in order {
            let VariantRun { variant, conditions } = &mut variants[index];
            let run_id = format!("{}_{}_{}", timing.run_id(started_ms), index + 1, round + 1);
            let folder = out.path().join("runs").join(&run_id);
            let phase = stratified_phase(round, trials);
            let trial = injector::run(
                conditions,
                &TrialPlan { run_id, folder, timing, phase, seed: link_seed },
            )?;
            if let Some(reason) =
                injector::start_failure(&trial).filter(|_| variant.trials.is_empty())
            {
                // Nothing has been measured yet, so the next attempt may have the folder.
                let _ = std::fs::remove_dir_all(out.path().join("runs"));
                return failed(format!("--variant {}: {reason}", variant.name));
            }
            variant.trials.push(trial);
        }
        floor_us.extend(floor::measure(&shared.launcher.wrap, FLOOR_SAMPLES, FLOOR_PERIOD_US)?);
        progress.step();
    }
    drop(hogs);
    for run in &mut variants {
        run.variant.ticks_in_step = run.try_other_timeouts(timing, seed)?;
    }

    let mut setup = shared.setup.clone();
    setup.implementation = format!(
        "Interval {} ms, timeout {} ms, {} each",
        timing.interval_ms,
        timing.timeout_ms,
        counted(trials, "trial")
    );
    let comparison = Comparison {
        conditions: format!("{}, on {}", setup.label(), shared.machine),
        variants: variants.into_iter().map(|run| run.variant).collect(),
        floor_us: floor_us.into_iter().collect(),
        seed,
        warnings,
    };
    let ComparisonReport { page, json } = comparison.write(&out)?;
    present(args, &page, json, Some(&out))?;
    match comparison.variants.iter().find(|variant| variant.counts().invalid == trials) {
        Some(variant) => failed(format!("every trial of {} is invalid", variant.name)),
        None => Ok(()),
    }
}
