//! `fdlab aggregate`, which is also the last step of a sweep.

use super::{cells, report, tables};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use fdlab_model::judge::outcome::Trial;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag, usage};
use kvnode_support::terminal::warn;
use serde_json::json;
use std::path::{Path, PathBuf};

const OUT: Flag =
    flag("out", "DIR", "", "Folder for the output [default: DIR, if there is only one]");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab aggregate",
    operands: "DIR...",
    about: "Turns run folders, at any depth and from any implementation, into CSV, plots and a report.",
    groups: &[("Flags", &[OUT]), ("Output", REPORT_GROUP)],
    example: "fdlab aggregate shard-1 shard-2 --out merged",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let roots: Vec<PathBuf> = args.operands.iter().map(Into::into).collect();
    let Some(first) = roots.first() else {
        return usage("name at least one folder of runs; see fdlab aggregate --help");
    };
    if roots.len() > 1 && !args.has(OUT) {
        return usage(
            "--out is required with several folders, or the first one's own results would be replaced",
        );
    }
    for root in &roots {
        std::fs::read_dir(root).context(format!("cannot read the folder {}", root.display()))?;
    }
    let mut notes = Vec::new();
    let trials = cells::read_trials(&roots, &mut notes);
    if trials.is_empty() {
        notes.iter().for_each(warn);
        let roots = args.operands.join(" or ");
        return failed(format!(
            "no folder under {roots} has an {INJECTOR_LOG} or an {DETECTOR_LOG}"
        ));
    }
    aggregate(args, trials, &notes, args.text(OUT).map_or(first, Path::new), |_| ()).map(drop)
}

/// Writes and shows the trials' report, to whose end `close` may add. If every trial is invalid,
/// returns the first one's reason.
pub(crate) fn aggregate(
    args: &Args,
    trials: Vec<Trial>,
    notes: &[String],
    out: &Path,
    close: impl FnOnce(&mut ReportPage),
) -> Result<Option<String>> {
    let count = trials.len();
    let grids = cells::group(trials);
    let out = OutDir::for_report(out, report::TITLE)?;
    let mut page = report::write(&grids, notes, &out)?;
    close(&mut page);
    let json = json!({ "trials": count, "cells": tables::by_timeout(&grids).json() });
    present(args, &page, json, Some(&out))?;
    let reasons: Option<Vec<_>> =
        grids.iter().flat_map(|grid| &grid.trials).map(|trial| trial.outcome.reason()).collect();
    Ok(reasons.and_then(|reasons| Some(reasons.first()?.to_string())))
}
