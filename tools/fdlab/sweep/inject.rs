//! `fdlab inject`.

use super::findings;
use super::trial_table::{LabelledTrial, trial_table};
use crate::render::out_dir::OutDir;
use crate::render::output::{OUTPUT_GROUP, present};
use crate::render::page::ReportPage;
use crate::study::{flags, remote_flags};
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG, RunFolder};
use fdlab_model::judge::rules;
use fdlab_model::number::decimals;
use fdlab_rig::hogs::Hogs;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::TrialPlan;
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag};
use kvnode_support::os::clock;
use kvnode_values::rng::Rng;
use std::path::{Path, PathBuf};

const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "100", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "400", "Silence that means death");
const WARMUP_MS: Flag = flag("warmup_ms", "MS", "2000", "Time before the fault, at the least");
const PHASE: Flag =
    flag("phase", "P", "", "Where in the heartbeat cycle, from 0 to 1 [default: random]");
const RUN_ID: Flag = flag("run_id", "ID", "", "[default: fd_run_INTERVAL_TIMEOUT_TIME]");
const OUT: Flag =
    flag("out", "DIR", "", "Folder for the three logs [default: results-trials/RUN_ID]");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab inject",
    operands: "",
    about: "Runs one trial: starts B and A, injects a fault, and times the detection.",
    groups: &[
        ("Trial", &[HB_INTERVAL_MS, HB_TIMEOUT_MS, WARMUP_MS, PHASE, RUN_ID, OUT, flags::SEED]),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
        ("Machine", flags::MACHINE_GROUP),
        ("Second host", remote_flags::GROUP),
        ("Fault", flags::FAULT_GROUP),
        ("Link", flags::LINK_GROUP),
        ("Private network", flags::NETWORK_GROUP),
        ("Output", OUTPUT_GROUP),
    ],
    example: "fdlab inject --hb_interval_ms 50 --hb_timeout_ms 200 --out trial",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    let seed = flags::seed(args)?;
    let phase = args.optional_number(PHASE, 0.0..=1.0)?.unwrap_or(Rng::new(seed).unit());
    let generated = timing.run_id(clock::wall_ms());
    let folder: PathBuf =
        args.optional(OUT)?.unwrap_or(Path::new("results-trials").join(&generated));
    let run_id = args.text(RUN_ID).filter(|id| !id.is_empty()).map_or(generated, String::from);
    let mut settings = flags::trial_settings(args, WARMUP_MS)?;
    let subject = &mut settings.subject;
    flags::choose_node(args, subject)?;
    subject.launcher.wrap = flags::wrap(args)?;
    subject.setup.wrap = flags::wrap_text(args);
    subject.setup.inherited = flags::inherited();
    subject.setup.load = flags::load(args)?;
    for log in [INJECTOR_LOG, DETECTOR_LOG] {
        OutDir::create_fresh(&folder, log)?;
    }

    let hogs = Hogs::start(settings.subject.setup.load)?;
    injector::run(&settings, &TrialPlan { run_id, folder: folder.clone(), timing, phase, seed })?;
    drop(hogs);

    let mut page = ReportPage::new("Trial");
    let mut notes = Vec::new();
    let trial = rules::read(&RunFolder::ours(&folder), false, &mut notes).swap_remove(0);
    notes.into_iter().for_each(|note| page.warning(note));
    for (was_late, who) in
        [(trial.was_node_late(), "the detector"), (trial.was_injector_late(), "fdlab's injector")]
    {
        if was_late {
            page.warning(format!(
                "the machine was noisy: {who} woke milliseconds late during this trial"
            ));
        }
    }
    let latency =
        trial.latency.map(|latency| format!(" after {} ms", decimals(latency.best_ms(), 1)));
    let cause = trial.cause().0.map(|cause| format!(", cause {}", cause.name()));
    let model =
        trial.model_ms().map(|ms| format!(" (model, over all phases: {} ms)", decimals(ms, 1)));
    let phase = trial.phase().map(|phase| format!(", fault at phase {phase:.2}"));
    let at_start = trial.evidence.is_false_death_at_start().then(|| " at start-up".to_owned());
    let details: String = [at_start, latency, cause, phase, model].into_iter().flatten().collect();
    page.finding(format!("{}{details}", trial.outcome.name()));
    findings::second_host(std::slice::from_ref(&trial))
        .into_iter()
        .for_each(|text| page.text(text));
    page.text(format!("Logs: {}", folder.display()));
    let label = settings.subject.setup.describe();
    let row = trial_table([LabelledTrial { trial: &trial, setup: &label }]).json()[0].take();
    present(args, &page, row, None)?;
    match trial.why_invalid() {
        Some(reason) => failed(format!("the trial is invalid: {reason}")),
        None => Ok(()),
    }
}
