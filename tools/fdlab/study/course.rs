//! The course of every study: plan, resume, run, and report.

use super::axes::{SCHED, SharedAxes};
use super::execute::Execution;
use super::flags::{self, SEED};
use super::plan::{Axis, Plan, SHARD, Shard};
use super::sources::Sources;
use super::store::{self, FORMAT, MAX_RUNS, Study};
use super::{Preset, Report, Results, Sampler, interrupt};
use crate::render::out_dir::OutDir;
use crate::render::output::present;
use crate::render::page::ReportPage;
use crate::render::progress::say;
use fdlab_model::number::{counted, listed};
use fdlab_rig::launch::procfs;
use kvnode_support::cli::{Args, Result, failed, usage};
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::terminal::warn;
use serde_json::Value;
use std::collections::BTreeSet;
use std::path::PathBuf;

/// What a preset has made of its flags.
pub(crate) struct Design {
    pub shared: SharedAxes,
    pub points: Vec<Axis>,
    /// Of trials or samples, for each cell.
    pub amount: usize,
    /// An object of all else that decides the results.
    pub settings: Value,
    pub out: PathBuf,
    /// Runs at once, and the time over which their starts are spread.
    pub jobs: usize,
    pub stagger: Nanos,
    /// For the report.
    pub warnings: Vec<String>,
}

pub(crate) fn run(
    preset: &Preset,
    args: &Args,
    design: Design,
    sampler: impl Sampler,
) -> Result<()> {
    let Design { shared, points, amount, mut settings, out, jobs, stagger, mut warnings } = design;
    let (noun, shard) = (preset.run_noun, Shard::read(args)?);
    let plan = Plan { setups: shared.axes(), points, amount };
    if !store::is_within_limit(preset, &plan) {
        let varied = plan.axes().filter(|axis| axis.values.len() > 1).map(|axis| &*axis.name);
        let flags: Vec<_> =
            varied.chain([preset.amount_flag]).map(|it| format!("--{it}")).collect();
        return usage(format!("{} make more than {MAX_RUNS} {noun}s", listed(&flags)));
    }
    let base = &shared.base.setup;
    for (key, value) in
        [("label", &base.label), ("wrap", &base.wrap), ("inherited", &base.inherited)]
    {
        settings[key] = value.clone().into();
    }
    if let Some(cores) = base.cpu_quota {
        settings["cpu_quota"] = cores.into();
    }
    let wanted = Study {
        format: FORMAT,
        version: env!("CARGO_PKG_VERSION").into(),
        created_ms: clock::wall_ms(),
        seed: flags::seed(args)?,
        machine: procfs::machine(),
        settings,
        programs: shared.programs(),
        plans: vec![plan],
        folder: out.clone(),
    };
    let out = OutDir::for_report(&out, preset.title)?;
    let (study, _claim) = wanted.open(preset, &out, shard, args.has(SEED))?;

    let setups = study.setups().into_iter().enumerate();
    let subjects: Vec<_> = setups.map(|(number, it)| shared.subject(number, &it)).collect();
    let mut planned = study.runs(preset);
    planned.retain(|run| shard.has(run));
    if planned.is_empty() {
        let Shard { number, count } = shard;
        return usage(format!("{SHARD} {number}/{count} has no {noun}s; use fewer shards"));
    }
    for (class, why) in shared.unavailable_classes() {
        warnings.push(format!("{SCHED} {} is skipped: {why}", class.name()));
        planned.retain(|run| subjects[run.setup].setup.sched != class);
    }
    let mut sources = Sources::of_own(preset, &study);
    let earlier = (preset.read)(&sources, &mut Vec::new());
    let earlier: Vec<_> = earlier.runs().into_iter().filter(|run| run.is_final).collect();
    sampler.resume(earlier.iter().any(|run| run.is_valid));
    let done: BTreeSet<_> = earlier.iter().map(|run| run.folder).collect();
    let pending: Vec<_> =
        planned.iter().filter(|run| !done.contains(&*run.folder)).cloned().collect();
    let (all, jobs) = (counted(planned.len(), noun), jobs.min(pending.len()).max(1));
    say(match pending.len() {
        0 => format!("All {all} are already done."),
        left if left < planned.len() => {
            format!("Resuming: {left} of {all} to go, {jobs} at a time.")
        }
        _ => format!("{all}, {jobs} at a time, seed {}.", study.seed),
    });
    // A variant or a `--node_bin` that has changed was refused, which leaves a rebuilt fdlab.
    let is_rebuilt = |run: &super::StoredRun| {
        let subject = subjects.get(run.start.setup_number).filter(|it| it.launcher.is_own());
        subject.is_some_and(|it| {
            it.setup.variant.is_empty() && run.start.build != Some(it.launcher.build())
        })
    };
    if !pending.is_empty() && earlier.iter().any(is_rebuilt) {
        warn(format!(
            "the {noun}s that are done ran another build of the node, so the new ones will be reported \
             apart from them. For one whole study, choose another --out"
        ));
    }

    let own: BTreeSet<_> = planned.iter().map(|run| run.folder.clone()).collect();
    let execution = Execution { noun, subjects, planned, pending, jobs, stagger, seed: study.seed };
    warnings.extend(execution.run(sampler)?);
    sources.is_interrupted = interrupt::is_interrupted();
    let results = (preset.read)(&sources, &mut warnings);
    let made = results.runs().iter().filter(|run| own.contains(run.folder)).count();
    match (made, sources.is_interrupted) {
        (0, true) => failed(format!("interrupted before any {noun} was done")),
        (0, false) => failed(format!("nothing was measured: {}", warnings.join("; "))),
        (_, true) => report(&sources, results, warnings, args, &out).and(failed(format!(
            "interrupted after {made} of {all}. The same command goes on from here"
        ))),
        (_, false) => report(&sources, results, warnings, args, &out)?.map_or(Ok(()), failed),
    }
}

/// Writes and shows the report. Returns why a study with these results has failed, if it has.
pub(crate) fn report(
    sources: &Sources,
    results: Box<dyn Results>,
    mut warnings: Vec<String>,
    args: &Args,
    out: &OutDir,
) -> Result<Option<String>> {
    warnings.extend(sources.warnings(&results.runs()));
    let mut page = ReportPage::new(sources.preset.title);
    let Report { json, failure } = results.report(&mut page, out)?;
    warnings.into_iter().for_each(|text| page.warning(text));
    let made = sources.studies.iter().filter(|study| !study.plans.is_empty());
    let seeds: BTreeSet<_> =
        made.map(|it| format!("Seed {}, fdlab {}.", it.seed, it.version)).collect();
    seeds.into_iter().for_each(|text| page.aside(text));
    present(args, &page, json, Some(out)).map(|()| failure)
}
