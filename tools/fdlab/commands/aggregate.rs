use super::present;
use crate::analyse::cells;
use crate::analyse::discover::{DETECTOR_LOG, INJECTOR_LOG};
use crate::report::{OutDir, sweep};
use crate::run::flags;
use kvnode::internal::base::cli::{Args, Command, Context, Result, failed, flag, usage};
use kvnode::internal::base::text::warn;
use serde_json::json;
use std::path::{Path, PathBuf};

pub static COMMAND: Command = Command {
    name: "fdlab aggregate",
    operands: "DIR...",
    about: "Turns run folders, at any depth and from any implementation, into CSV, plots and a report.",
    groups: &[(
        "Flags",
        &[flag("out", "DIR", "", "Folder for the output [default: the first DIR]"), flags::JSON],
    )],
    example: "fdlab aggregate shard-1 shard-2 --out merged",
};

pub fn run(args: &Args) -> Result<()> {
    let roots: Vec<PathBuf> = args.operands.iter().map(Into::into).collect();
    let Some(first) = roots.first() else {
        return usage("name at least one folder of runs; see fdlab aggregate --help");
    };
    for root in &roots {
        std::fs::read_dir(root).context(format!("cannot read the folder {}", root.display()))?;
    }
    aggregate(args, &roots, args.text("out").map_or(first, Path::new), None).map(drop)
}

/// `about` is a closing line for the report. Returns one of the reasons if no trial is valid.
pub fn aggregate(
    args: &Args,
    roots: &[PathBuf],
    out: &Path,
    about: Option<String>,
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
    let out = OutDir::create(out)?;
    let mut page = sweep::write(&grids, &notes, &out)?;
    about.into_iter().for_each(|about| page.aside(about));
    let trials: usize = grids.iter().map(|grid| grid.trials.len()).sum();
    present(
        args,
        &page,
        json!({ "trials": trials, "cells": sweep::cells(&grids).json() }),
        Some(&out),
    )?;
    let reasons: Option<Vec<_>> =
        grids.iter().flat_map(|grid| &grid.trials).map(|trial| trial.outcome.reason()).collect();
    Ok(reasons.map(|reasons| reasons[0].to_owned()))
}
