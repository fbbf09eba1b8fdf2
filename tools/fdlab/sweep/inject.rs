//! `fdlab inject`.

use crate::render::out_dir::OutDir;
use crate::render::output::{JSON, present};
use crate::render::page::ReportPage;
use crate::render::table::decimals;
use crate::trial::flags;
use crate::trial::hogs::Hogs;
use crate::trial::inject::injector;
use crate::trial::inject::plan::TrialPlan;
use crate::trial::judge::discover::{DETECTOR_LOG, INJECTOR_LOG, RunFolder};
use crate::trial::judge::rules;
use crate::trial::table::trial_table;
use kvnode::internal::base::cli::{Args, Command, Result, failed, flag};
use kvnode::internal::base::rng::Rng;
use kvnode::internal::eventlog::run_id;
use kvnode::internal::os::clock;
use std::path::{Path, PathBuf};

pub static COMMAND: Command = Command {
    name: "fdlab inject",
    operands: "",
    about: "Runs one trial: starts B and A, injects a fault, and times the detection.",
    groups: &[
        (
            "Trial",
            &[
                flag("hb_interval_ms", "MS", "100", "Time between heartbeats"),
                flag("hb_timeout_ms", "MS", "400", "Silence that means death"),
                flag("warmup_ms", "MS", "2000", "Time before the fault, at the least"),
                flag(
                    "phase",
                    "P",
                    "",
                    "Where in the heartbeat cycle, from 0 to 1 [default: random]",
                ),
                flag("run_id", "ID", "", "[default: fd_run_INTERVAL_TIMEOUT_TIME]"),
                flag(
                    "out",
                    "DIR",
                    "",
                    "Folder for the three logs [default: results-trials/RUN_ID]",
                ),
                flags::SEED,
                JSON,
            ],
        ),
        ("Implementation", flags::IMPLEMENTATION),
        ("Machine", flags::MACHINE),
        ("Fault", flags::FAULT),
        ("Link", flags::LINK),
    ],
    example: "fdlab inject --hb_interval_ms 50 --hb_timeout_ms 200 --out trial",
};

pub fn run(args: &Args) -> Result<()> {
    let (timing, seed) = (flags::timing(args)?, flags::seed(args)?);
    let phase = args.optional_number("phase", 0.0..=1.0)?.unwrap_or(Rng::new(seed).unit());
    let generated = run_id(timing, clock::wall_ms());
    let folder: PathBuf =
        args.optional("out")?.unwrap_or(Path::new("results-trials").join(&generated));
    let run_id = args.text("run_id").filter(|id| !id.is_empty()).map_or(generated, String::from);
    let conditions = flags::conditions(args)?;
    for log in [INJECTOR_LOG, DETECTOR_LOG] {
        OutDir::create_fresh(&folder, log)?;
    }

    let hogs = Hogs::start(conditions.setup.load)?;
    injector::run(&conditions, &TrialPlan { run_id, folder: folder.clone(), timing, phase, seed })?;
    drop(hogs);

    let (mut page, mut notes) = (ReportPage::new("Trial"), Vec::new());
    let trial = rules::read(&RunFolder::ours(&folder), false, &mut notes).swap_remove(0);
    notes.into_iter().for_each(|note| page.warning(note));
    if trial.disturbed() {
        page.warning("the machine was noisy: a thread woke milliseconds late during this trial");
    }
    let latency =
        trial.latency().map(|latency| format!(" after {} ms", decimals(latency.best_ms(), 3)));
    let model =
        trial.model_ms().map(|ms| format!(" (model, over all phases: {} ms)", decimals(ms, 1)));
    let phase = trial.phase().map(|phase| format!(", fault at phase {phase:.2}"));
    let details: String = [latency, phase, model].into_iter().flatten().collect();
    page.text(format!("{}{details}", trial.outcome.name()));
    page.text(format!("Logs: {}", folder.display()));
    let label = conditions.setup.label();
    present(
        args,
        &page,
        trial_table([(&trial, label.as_str())].into_iter()).json()[0].take(),
        None,
    )?;
    trial
        .outcome
        .reason()
        .map_or(Ok(()), |reason| failed(format!("the trial is invalid: {reason}")))
}
