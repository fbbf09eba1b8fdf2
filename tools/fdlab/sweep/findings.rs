//! What a grid shows, and how it was measured, in sentences.

use super::cells::{Cell, SweepGrid};
use fdlab_model::judge::trial::{Trial, describe_causes};
use fdlab_model::number::{counted, duration};
use fdlab_model::setup::{RemoteRun, RunStart};
use fdlab_model::stats::Sorted;
use std::collections::BTreeSet;

/// A cell that detected something.
#[derive(Clone, Copy)]
struct CellMedian<'a> {
    cell: &'a Cell,
    ms: f64,
}

impl CellMedian<'_> {
    fn describe(self) -> String {
        let timing = self.cell.timing;
        format!(
            "{} (interval {} ms, timeout {} ms)",
            duration(self.ms),
            timing.interval_ms,
            timing.timeout_ms
        )
    }
}

pub(super) fn finding(grid: &SweepGrid) -> String {
    let counts = Trial::counts(&grid.trials);
    let valid = counts.valid();
    let mut sentences = vec![match (valid, grid.fault_lasts()) {
        (0, _) => "No trial is valid.".into(),
        (_, true) => {
            format!("The detector found {} of {}.", counts.detected, counted(valid, "fault"))
        }
        (_, false) => {
            format!("The peer survived {} of {}.", valid - counts.wrong(), counted(valid, "trial"))
        }
    }];
    if counts.false_positive > 0 {
        sentences.push(format!("It declared a living peer dead in {}.", counts.false_positive));
    }
    let median = |cell| Some(CellMedian { cell, ms: cell.latency_ms.median()? });
    let mut medians: Vec<_> = grid.cells.iter().filter_map(median).collect();
    medians.sort_by(|a, b| a.ms.total_cmp(&b.ms));
    match medians[..] {
        [] => {}
        [only] => sentences.push(format!("The median latency is {}.", only.describe())),
        [least, .., most] => sentences.push(format!(
            "The median latency runs from {} to {}.",
            least.describe(),
            most.describe()
        )),
    }
    let distances =
        medians.iter().filter_map(|median| Some((median.ms - median.cell.model_ms?).abs()));
    if let Some(ms) = distances.reduce(f64::max) {
        let subject = if medians.len() == 1 { "That is" } else { "The farthest is" };
        sentences.push(format!("{subject} {} from the model.", duration(ms)));
    }
    sentences.join(" ")
}

/// How many trials there were, and where and how they ran.
pub(super) fn circumstances(grid: &SweepGrid) -> String {
    let distinct = |fact: fn(&RunStart) -> Option<String>| {
        let all: BTreeSet<_> =
            grid.trials.iter().filter_map(|trial| fact(&trial.evidence.injector.start)).collect();
        (!all.is_empty()).then(|| all.into_iter().collect::<Vec<_>>().join(" or "))
    };
    let facts = [
        Some(counted(grid.trials.len(), "trial")),
        distinct(|start| start.jobs.map(|jobs| jobs.to_string()))
            .map(|jobs| format!("{jobs} at a time")),
        distinct(|start| start.warmup_ms.map(|ms| ms.to_string()))
            .map(|ms| format!("warm-up {ms} ms")),
        distinct(RunStart::short_build).map(|build| format!("build {build}")),
        distinct(|start| start.machine.as_ref().map(ToString::to_string))
            .map(|machine| format!("on {machine}")),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(", ") + "."
}

/// Where B ran, and what its clock did to the figures; `None` if it ran here.
pub(super) fn second_host(trials: &[Trial]) -> Option<String> {
    let remotes = || trials.iter().filter_map(|trial| trial.evidence.injector.remote());
    let all = |figure: fn(&RemoteRun) -> f64| remotes().map(figure).collect::<Sorted>();
    let offset_ms = all(|remote| remote.clock_offset_ms).median()?;
    let errors_ms = all(|remote| remote.clock_error_us / 1000.0);
    let worst = match errors_ms.values() {
        [_, .., worst_ms] => {
            format!(" in the median trial and {} in the worst", duration(*worst_ms))
        }
        _ => String::new(),
    };
    Some(format!(
        "B ran on another host ({}), {} away, whose clock is {} {} this one. That is corrected, to within \
         {}{worst}.",
        remotes().next()?.machine,
        duration(all(|remote| remote.one_way_ms).median()?),
        duration(offset_ms.abs()),
        if offset_ms < 0.0 { "behind" } else { "ahead of" },
        duration(errors_ms.median()?)
    ))
}

/// Where the time beyond the timeout went; `None` if the logs do not show it.
pub(super) fn details(grid: &SweepGrid) -> Option<String> {
    let median =
        |us: fn(&Trial) -> Option<f64>| Some(duration(grid.of_trials(us).median()? / 1000.0));
    let sentences = [
        second_host(&grid.trials),
        grid.residuals_ms().mean().map(|ms| {
            let side = if ms < 0.0 { "less" } else { "more" };
            format!("On average a trial took {} {side} than the model.", duration(ms.abs()))
        }),
        median(Trial::overshoot_us).map(|late| match late.strip_prefix('-') {
            Some(early) => format!("The median verdict came {early} before its deadline."),
            None => format!("The median verdict came {late} after its deadline."),
        }),
        median(Trial::wake_late_us).map(|late| format!("The median check woke {late} late.")),
        describe_causes(&grid.trials)
            .filter(|_| grid.uses_crash_evidence())
            .map(|causes| format!("Cause of the verdicts: {causes}.")),
    ];
    sentences.into_iter().flatten().reduce(|text, next| format!("{text} {next}"))
}
