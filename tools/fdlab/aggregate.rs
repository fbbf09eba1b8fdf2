//! `fdlab aggregate`.

use crate::presets::PRESETS;
use crate::render::out_dir::OutDir;
use crate::render::output::REPORT_GROUP;
use crate::study::sources::Sources;
use crate::study::store::Study;
use crate::study::{Preset, course};
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag, usage};
use kvnode_support::terminal::warn;
use std::path::{Path, PathBuf};

const OUT: Flag =
    flag("out", "DIR", "", "Folder for the output [default: DIR, if there is only one]");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab aggregate",
    operands: "DIR...",
    about: "Merges shards, studies or any implementation's logs into one report.",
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
    let sources = Sources::find(PRESETS, &roots, &mut notes);
    let results = (sources.preset.read)(&sources, &mut notes);
    if results.runs().is_empty() {
        notes.iter().for_each(warn);
        let roots = args.operands.join(" or ");
        return failed(format!(
            "no folder under {roots} has an {INJECTOR_LOG}, an {DETECTOR_LOG}, or the runs of one kind of study"
        ));
    }
    let out = OutDir::for_report(args.text(OUT).map_or(first, Path::new), sources.preset.title)?;
    check_out(sources.preset, &roots, out.path())?;
    course::report(&sources, results, notes, args, &out).map(drop)
}

/// A study's tables may be replaced only by tables of its own runs, and only if those can give them all.
fn check_out(preset: &Preset, roots: &[PathBuf], out: &Path) -> Result<()> {
    let Ok(Some(study)) = Study::read(preset, out) else { return Ok(()) };
    let real = |path: &Path| path.canonicalize().unwrap_or(path.into());
    let runs = real(out).join("runs");
    let why = if study.plans.is_empty() {
        "results of release 0.1, some of which are only in its tables"
    } else if !roots.iter().any(|root| runs.starts_with(real(root))) {
        "another study"
    } else {
        return Ok(());
    };
    failed(format!("{} holds {why}; choose another {OUT}", out.display()))
}
