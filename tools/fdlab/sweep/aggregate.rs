//! `fdlab aggregate`, which is also the last step of a sweep.

use super::{cells, report};
use crate::render::out_dir::OutDir;
use crate::render::output::{JSON, present};
use crate::render::page::ReportPage;
use crate::trial::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use kvnode::internal::base::cli::{Args, Command, Context, Flag, Result, failed, flag, usage};
use kvnode::internal::base::text::warn;
use serde_json::json;
use std::path::{Path, PathBuf};

const OUT: Flag =
    flag("out", "DIR", "", "Folder for the output [default: DIR, if there is only one]");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab aggregate",
    operands: "DIR...",
    about: "Turns run folders, at any depth and from any implementation, into CSV, plots and a report.",
    groups: &[("Flags", &[OUT, JSON])],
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
    aggregate(args, &roots, args.text(OUT).map_or(first, Path::new), |_, _| ()).map(drop)
}

/// Reads the runs, and writes and shows their report. `close` may add to its end, and is given the
/// number of trials. If every trial is invalid, returns the first one's reason.
pub(crate) fn aggregate(
    args: &Args,
    roots: &[PathBuf],
    out: &Path,
    close: impl FnOnce(&mut ReportPage, usize),
) -> Result<Option<String>> {
    let mut notes = Vec::new();
    let grids = cells::read(roots, &mut notes);
    if grids.is_empty() {
        notes.iter().for_each(warn);
        let roots: Vec<_> = roots.iter().map(|root| root.display().to_string()).collect();
        return failed(format!(
            "no folder under {} has an {INJECTOR_LOG} or an {DETECTOR_LOG}",
            roots.join(" or ")
        ));
    }
    let out = OutDir::for_report(out, report::TITLE)?;
    let mut page = report::write(&grids, &notes, &out)?;
    let trials: usize = grids.iter().map(|grid| grid.trials.len()).sum();
    close(&mut page, trials);
    present(
        args,
        &page,
        json!({ "trials": trials, "cells": report::cells(&grids).json() }),
        Some(&out),
    )?;
    let reasons: Option<Vec<_>> =
        grids.iter().flat_map(|grid| &grid.trials).map(|trial| trial.outcome.reason()).collect();
    Ok(reasons.map(|reasons| reasons[0].to_owned()))
}
