//! `fdlab jitter`.

use super::report::{self, TITLE};
use super::store::{BlockStore, JitterSettings};
use super::summary::CellSummary;
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::progress::{Progress, say};
use crate::study::{flags, variant};
use fdlab_rig::jitter::block::{BlockPlan, Condition, Method, Rig, find_method};
use fdlab_rig::jitter::class::SchedClass;
use fdlab_rig::launch::{procfs, program};
use fdlab_rig::variant::NamedCommand;
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag, usage};
use kvnode_support::os::sched;
use kvnode_values::rng::Rng;
use std::path::PathBuf;

const OUR_MODES: [&str; 3] =
    ["tick=builtin", "deadline=builtin --check_mode deadline", "race=builtin --check_mode race"];
/// A block is long enough to hold a whole burst of late samples, and short enough for a cell to have
/// many.
const MAX_BLOCK_SAMPLES: usize = 100;
const WANTED_BLOCKS: usize = 10;
const MAX_TOTAL_SAMPLES: usize = 10_000_000;
/// Below the nodes, so that fdlab never delays one that is real-time.
const OBSERVER_PRIORITY: i32 = 1;

const VARIANT: Flag = flag(
    "variant",
    "NAME=COMMAND",
    "",
    "An implementation; repeat it. 'builtin' is our node [default: its three check modes]",
);
const SCHED: Flag =
    flag("sched", "LIST", "normal,nice,fifo", "Classes: normal, nice (-10) and fifo (chrt -f 50)");
const LOAD: Flag = flag("load", "LIST", "0,4", "Numbers of CPU hogs, at normal priority");
const CLIENTS: Flag = flag("clients", "N", "0", "Clients that send the node GET and SET meanwhile");
const SAMPLES: Flag = flag("samples", "N", "1000", "Verdicts for each variant, class and load");
const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "5", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "15", "Silence that means death");
const OUT: Flag =
    flag("out", "DIR", "results-jitter", "Folder for samples and report; a run resumes in it");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab jitter",
    operands: "",
    about: "Measures how late verdicts come, out to the 99.9th percentile, from outside the node.\n\
            It plays the peer, withholds an ack, and times the verdict. Run nothing else meanwhile.",
    groups: &[
        ("Matrix", &[VARIANT, SCHED, LOAD, CLIENTS]),
        ("Sampling", &[SAMPLES, HB_INTERVAL_MS, HB_TIMEOUT_MS, flags::SEED, OUT]),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab jitter --variant ours=\"builtin --check_mode race\" --variant theirs=./my-node --sched normal",
};

/// One variant under one condition, and how many samples it still needs.
struct OpenCell<'a> {
    variant: &'a NamedCommand,
    method: Method,
    condition: Condition,
    missing: usize,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let variants = if args.has(VARIANT) {
        variant::parse(VARIANT, args.all(VARIANT))?
    } else {
        variant::parse(VARIANT, OUR_MODES)?
    };
    let settings = settings(args, &variants)?;
    let samples = args.number(SAMPLES, 1..=MAX_TOTAL_SAMPLES)?;
    let all_conditions = settings.conditions();
    if samples * variants.len() * all_conditions.len() > MAX_TOTAL_SAMPLES {
        return usage(format!("{SAMPLES}: more than {MAX_TOTAL_SAMPLES} over all cells"));
    }
    let mut rng = Rng::new(flags::seed(args)?);
    let out = OutDir::for_report(&args.get::<PathBuf>(OUT)?, TITLE)?;
    let mut store = BlockStore::open(&out, &settings)?;
    let mut warnings = std::mem::take(&mut store.skipped);

    // Nodes must not inherit a class that fdlab was started in. If one stays, it is read back.
    let _ = sched::become_ordinary();
    let observer_realtime = sched::enter_fifo_alone(OBSERVER_PRIORITY).is_ok();
    let rig = Rig { timing: settings.timing, clients: settings.clients, observer_realtime };
    let mut conditions = all_conditions.clone();
    for &class in &settings.sched {
        if let Some(why) = class.why_unavailable() {
            warnings.push(format!("{SCHED} {} is skipped: {why}", class.name()));
            conditions.retain(|condition| condition.sched != class);
        }
    }
    let mut cells = Vec::new();
    for variant in &variants {
        let missing = |&condition: &Condition| {
            let stored = store.blocks.iter().filter(|block| block.is_of(&variant.name, condition));
            samples.saturating_sub(stored.map(|block| block.attempts()).sum())
        };
        if conditions.iter().all(|condition| missing(condition) == 0) {
            continue;
        }
        match find_method(rig, variant, &mut rng) {
            Ok(method) => cells.extend(conditions.iter().map(|condition| OpenCell {
                variant,
                method,
                condition: *condition,
                missing: missing(condition),
            })),
            Err(why) => warnings.push(format!("{VARIANT} {} is skipped: {why}", variant.name)),
        }
    }
    warnings.extend(variant::memory_warning(&variants));
    let block_samples = samples.div_ceil(WANTED_BLOCKS).min(MAX_BLOCK_SAMPLES);
    warnings.extend(measure(rig, cells, block_samples, &mut store, &mut rng)?);

    let summaries = CellSummary::all(&variants, &all_conditions, &store.blocks);
    if summaries.is_empty() {
        return failed(format!("nothing was measured: {}", warnings.join("; ")));
    }
    let report = report::write(&settings, &summaries, &warnings, &out)?;
    present(args, &report.page, report.json, Some(&out))
}

fn settings(args: &Args, variants: &[NamedCommand]) -> Result<JitterSettings> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    if timing.timeout_ms < 3 * timing.interval_ms {
        return usage(format!("{HB_TIMEOUT_MS} must be at least three times {HB_INTERVAL_MS}"));
    }
    let given: String = args.get(SCHED)?;
    let words: Vec<_> = given.split(',').map(str::trim).collect();
    let names = SchedClass::ALL.map(SchedClass::name);
    if let Some(word) = words.iter().find(|word| !names.contains(word)) {
        return usage(format!("{SCHED} '{word}': expected one of {}", names.join(", ")));
    }
    Ok(JitterSettings {
        variants: variants.iter().map(|one| format!("{}={}", one.name, one.command)).collect(),
        programs: variants.iter().map(|one| program::fingerprint(&one.launcher.program)).collect(),
        sched: SchedClass::ALL.into_iter().filter(|class| words.contains(&class.name())).collect(),
        load: args.numbers(LOAD, 0..=1024)?,
        clients: args.number(CLIENTS, 0..=1000)?,
        timing,
        machine: procfs::machine(),
    })
}

/// Gives each cell one block a round, in a new order each time, so that a change in the machine
/// falls on all cells alike. Returns a warning for each cell that had to be given up.
fn measure(
    rig: Rig,
    mut cells: Vec<OpenCell>,
    block_samples: usize,
    store: &mut BlockStore,
    rng: &mut Rng,
) -> Result<Vec<String>> {
    let blocks = cells.iter().map(|cell| cell.missing.div_ceil(block_samples)).sum();
    let samples: usize = cells.iter().map(|cell| cell.missing).sum();
    say(format!("{samples} samples to take, in {blocks} blocks, one at a time."));
    let progress = Progress::new(blocks, "blocks");
    let mut warnings = Vec::new();
    loop {
        cells.retain(|cell| cell.missing > 0);
        if cells.is_empty() {
            return Ok(warnings);
        }
        rng.shuffle(&mut cells);
        for cell in &mut cells {
            let &mut OpenCell { variant, method, condition, missing } = cell;
            let samples = missing.min(block_samples);
            let plan = BlockPlan { rig, variant, method, condition, samples };
            match plan.measure(rng) {
                Ok(block) => {
                    store.add(block)?;
                    cell.missing -= samples;
                }
                Err(why) => {
                    let name = &variant.name;
                    warnings.push(format!("{name} ({condition}) lacks {missing} samples: {why}"));
                    cell.missing = 0;
                }
            }
            progress.step();
        }
    }
}
