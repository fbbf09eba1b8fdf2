//! `fdlab scenario`.

use super::rehearsal::rehearse;
use super::report::{self, TITLE};
use super::store::{MAX_TRIALS, ScenarioManifest, ScenarioPlan};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::progress::{Progress, say};
use crate::study::{flags, interrupt};
use fdlab_model::fault::Fault;
use fdlab_model::number::counted;
use fdlab_rig::launch::procfs;
use fdlab_rig::scenario::deployment::Deployment;
use fdlab_rig::scenario::file::{self, Scenario};
use fdlab_rig::scenario::result::{ScenarioOutcome, TrialResult};
use fdlab_rig::scenario::settings::{SET, SettingGrid};
use fdlab_rig::scenario::trial::ScenarioTrial;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag, switch, usage};
use kvnode_support::scoped as threads;
use kvnode_support::terminal::print;
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// In a trial's folder, it holds those of the processes.
const WORK: &str = "work";

const TRIALS: Flag =
    flag("trials", "N", "10", "Trials of each fault and setting, spread over the cycle");
const FAULT: Flag = flag("fault", "LIST", "kill", "Any of kill, stop and pause:MS");
const JOBS: Flag = flag("jobs", "N", "1", "Trials at once");
const OUT: Flag = flag("out", "DIR", "", "Folder for runs and report [default: results-NAME]");
const PRINT: Flag = switch("print", "Print a built-in scenario, as a start for your own");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab scenario",
    operands: "NAME|FILE",
    about: "Times how soon any system notices a fault, as a JSON file describes it.\n\
            Built in: serf, etcd, redis-sentinel and kvnode. Run it again to resume.",
    groups: &[
        ("Scenario", &[SET, TRIALS, FAULT, JOBS, OUT, flags::SEED, PRINT]),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab scenario etcd --fault kill,stop --set election_timeout_ms=500,1000",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let [given] = &args.operands[..] else {
        return usage("name one scenario, such as etcd, or its file; see fdlab scenario --help");
    };
    let scenario = Scenario::read(given)?;
    if args.on(PRINT)? {
        return match file::built_in_text(given) {
            Some(text) => {
                print(text.trim_end());
                Ok(())
            }
            None => usage(format!("{PRINT} is for a built-in scenario, and {given} is a file")),
        };
    }
    let jobs = args.number(JOBS, 1..=64)?;
    let mut plan = ScenarioPlan {
        name: Path::new(given).file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        settings: SettingGrid::read(args, &scenario)?,
        scenario,
        faults: faults(args)?,
        trials: args.number(TRIALS, 1..=MAX_TRIALS)?,
        program: String::new(),
    };
    if plan.count() > MAX_TRIALS {
        return usage(format!("{SET}, {FAULT} and {TRIALS} make more than {MAX_TRIALS} trials"));
    }
    plan.program = rehearse(&plan, given)?;
    let seed = flags::seed(args)?;
    let folder: PathBuf = args.optional(OUT)?.unwrap_or(format!("results-{}", plan.name).into());
    let out = OutDir::create(&folder)?;
    let claim = File::open(&folder).context(folder.display())?;
    if matches!(claim.try_lock(), Err(TryLockError::WouldBlock)) {
        return failed(format!("another scenario is running in {}", folder.display()));
    }
    let manifest =
        Arc::new(ScenarioManifest::new(plan, seed, procfs::machine()).store_or_match(&out)?);

    if args.has(flags::SEED) && manifest.seed != seed {
        return failed(format!(
            "{} was run with seed {}; choose another --out",
            folder.display(),
            manifest.seed
        ));
    }

    let shared = manifest.clone();
    interrupt::run(move || execute(&shared, &folder, jobs))?;
    if interrupt::is_interrupted() {
        for trial in manifest.plan.trials() {
            let _ = fs::remove_dir_all(super::store::folder(&trial, out.path()).join(WORK));
        }
    }
    let mut page = ReportPage::new(TITLE);
    let mut notes = Vec::new();
    let results = manifest.results(out.path(), &mut notes);
    if results.is_empty() {
        return failed("interrupted before any trial was done");
    }
    notes.into_iter().for_each(|note| page.warning(note));
    let json = report::write(&manifest, &results, &mut page, &out)?;
    present(args, &page, json, Some(&out))?;
    if interrupt::is_interrupted() {
        let all = manifest.plan.count();
        return failed(format!(
            "interrupted after {} of {all} trials. The same command goes on from here",
            results.len()
        ));
    }
    Ok(())
}

fn faults(args: &Args) -> Result<Vec<Fault>> {
    let mut all = Vec::new();
    for word in args.text(FAULT).unwrap_or_default().split(',') {
        match word.trim().parse() {
            Ok(fault) if all.contains(&fault) => {}
            Ok(fault @ (Fault::Kill | Fault::Stop | Fault::Pause(_))) => all.push(fault),
            _ => return usage(format!("{FAULT} '{word}': expected kill, stop or pause:MS")),
        }
    }
    Ok(all)
}

/// Runs the trials that are not done, or were invalid.
fn execute(manifest: &ScenarioManifest, out: &Path, jobs: usize) -> Result<()> {
    let mut done = manifest.results(out, &mut Vec::new());
    done.retain(|trial| trial.outcome != ScenarioOutcome::Invalid);
    let done: BTreeSet<_> = done.into_iter().map(|trial| trial.run_id).collect();
    let mut rng = Rng::new(manifest.seed);
    let mut pending: Vec<_> =
        manifest.plan.trials().into_iter().map(|trial| (trial, rng.bits())).collect();
    rng.shuffle(&mut pending);
    pending.retain(|(trial, _)| !done.contains(&trial.run_id));
    say(format!(
        "{} to run, {jobs} at a time, seed {}.",
        counted(pending.len(), "trial"),
        manifest.seed
    ));

    let progress = Progress::new(pending.len(), "trials");
    let pending = Mutex::new(pending);
    let any_is_valid = AtomicBool::new(!done.is_empty());
    let next = || lock(&pending).pop().filter(|_| !interrupt::is_interrupted());
    let work = || -> Result<()> {
        while let Some((planned, seed)) = next() {
            let result = run_one(&manifest.plan.scenario, planned, seed, out)?;
            progress.step();
            match &result.reason {
                Some(reason) if !any_is_valid.load(SeqCst) => {
                    let logs = super::store::folder(&result, out);
                    return failed(format!(
                        "the first trial is invalid: {reason}. Its logs are in {}",
                        logs.display()
                    ));
                }
                Some(_) => {}
                None => any_is_valid.store(true, SeqCst),
            }
        }
        Ok(())
    };
    let job = |_| work().inspect_err(|_| lock(&pending).clear());
    threads::each(0..jobs, job).context("the trials")?.into_iter().collect()
}

fn run_one(
    scenario: &Scenario,
    mut result: TrialResult,
    seed: u64,
    out: &Path,
) -> Result<TrialResult> {
    let folder = super::store::folder(&result, out);
    if folder.exists() {
        fs::remove_dir_all(&folder).context(format!("cannot redo {}", folder.display()))?;
    }
    let logs = OutDir::create(&folder)?;
    let work = folder.join(WORK);
    let deployment = Deployment::new(scenario.clone(), result.settings.clone(), &folder, &work);
    result.reason =
        deployment.and_then(|it| ScenarioTrial::run(&it, &mut result, &mut Rng::new(seed))).err();
    // Data folders are large, and only the logs tell anything.
    let _ = fs::remove_dir_all(work);
    if interrupt::is_interrupted() {
        // Its folders may have been removed under it.
        return Ok(result);
    }
    super::store::store(&result, &logs).map(|()| result)
}
