//! `fdlab show`.

use super::timeline::{Span, Timeline};
use super::{cells, timeline_plot};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, figures, row};
use fdlab_model::fault::Fault;
use fdlab_model::judge::discover::{DETECTOR_LOG, INJECTOR_LOG};
use fdlab_model::judge::trial::Trial;
use fdlab_model::number::{decimals, duration};
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag, usage};
use kvnode_support::terminal::warn;
use serde_json::json;
use std::path::{Path, PathBuf};

const TITLE: &str = "One trial";

const RUN_ID: Flag = flag("run_id", "ID", "", "Which trial, if the folder holds several");
const OUT: Flag = flag("out", "DIR", "results-timeline", "Folder for the drawing and the report");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab show",
    operands: "RUN",
    about: "Draws one trial as a timeline: pings, acks, stalls, the fault, the deadline and the verdict.\n\
            RUN is the trial's folder, or the id of a run under results/.",
    groups: &[("Flags", &[RUN_ID, OUT]), ("Output", REPORT_GROUP)],
    example: "fdlab show results/runs/fd_run_100_400_1699900000000_3",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut notes = Vec::new();
    let trial = find(args, &mut notes).inspect_err(|_| notes.iter().for_each(warn))?;
    let Some(timeline) = Timeline::read(&trial) else {
        let why = trial.why_invalid().map_or(
            format!("it needs a fault in {INJECTOR_LOG}, an {DETECTOR_LOG}, and its interval and timeout"),
            String::from,
        );
        return failed(format!("run {} cannot be drawn: {why}", trial.run_id));
    };
    let out = OutDir::for_report(&args.get::<PathBuf>(OUT)?, TITLE)?;
    let mut page = ReportPage::new(TITLE);
    page.finding(timeline.finding());
    let lateness = timeline.lateness();
    if let Some((late_ms, cause)) = lateness {
        let (late, why) = (duration(late_ms), cause.describe());
        page.finding(format!("The verdict came {late} after its deadline; {why}."));
    }
    notes.into_iter().for_each(|note| page.warning(note));
    page.plot("timeline", timeline_plot::figure(&timeline));
    page.table("moments", key_moments(&timeline));
    let spans =
        |all: &[Span]| all.iter().map(|span| [span.from_ms, span.until_ms]).collect::<Vec<_>>();
    let json = json!({
        "run_id": trial.run_id,
        "outcome": trial.outcome.name(),
        "pings_ms": timeline.pings_ms,
        "acks_ms": timeline.acks.iter().map(|ack| ack.until_ms).collect::<Vec<_>>(),
        "stalls_ms": spans(&timeline.stalls),
        "fault_end_ms": timeline.fault_end_ms,
        "deadline_ms": timeline.deadline_ms,
        "verdict_ms": timeline.verdict_ms,
        "late_cause": lateness.map(|(_, cause)| cause),
    });
    present(args, &page, json, Some(&out))
}

fn find(args: &Args, notes: &mut Vec<String>) -> Result<Trial> {
    let [given] = &args.operands[..] else {
        return usage("name the folder of one trial; see fdlab show --help");
    };
    let path = Path::new(given);
    let candidates = [path.into(), Path::new("results/runs").join(given)];
    let folder: PathBuf = match candidates.into_iter().find(|path: &PathBuf| path.is_dir()) {
        Some(folder) => folder,
        None if path.is_file()
            && [DETECTOR_LOG, INJECTOR_LOG].iter().any(|log| path.ends_with(log)) =>
        {
            Path::new(".").join(path).with_file_name("")
        }
        None => return failed(format!("{given} is no folder, and no run under results/")),
    };
    let mut trials = cells::read_trials(&[folder], false, notes);
    if let Some(id) = args.text(RUN_ID) {
        trials.retain(|trial| trial.run_id == id);
        notes.retain(|note| note.contains(id));
    }
    match &trials[..] {
        [] if args.has(RUN_ID) => failed(format!("{given} has no run with that {RUN_ID}")),
        [] => failed(format!("{given} has no {INJECTOR_LOG} and no {DETECTOR_LOG}")),
        [_] => Ok(trials.swap_remove(0)),
        [first, ..] => usage(format!(
            "{given} holds {} trials; name one, as in {RUN_ID} {}",
            trials.len(),
            first.run_id
        )),
    }
}

fn key_moments(timeline: &Timeline) -> DataTable {
    let detector = &timeline.trial.evidence;
    let origin = detector.injector.fault.map(|fault| fault.at);
    let last_ack = detector.detector.last_ack.filter(|_| timeline.deadline_ms.is_some());
    let fault = timeline.trial.fault();
    let mut moments = vec![
        (
            last_ack.zip(origin).map(|(ack, origin)| ack.us_since(origin) / 1000.0),
            "The last ack".into(),
        ),
        ((fault != Fault::None).then_some(0.0), format!("The fault: {}", fault.name())),
        (timeline.fault_end_ms, "The fault ends".into()),
        (timeline.deadline_ms, "The deadline".into()),
        (timeline.verdict_ms, "The verdict".into()),
    ];
    moments.extend(timeline.stalls.iter().map(|stall| {
        (
            Some(stall.from_ms),
            format!("The detector stalls for {}", duration(stall.until_ms - stall.from_ms)),
        )
    }));
    let mut known: Vec<_> =
        moments.into_iter().filter_map(|(ms, what)| Some((ms?, what))).collect();
    known.sort_by(|a, b| a.0.total_cmp(&b.0));
    let rows = known.into_iter().map(|(ms, what)| row![figures(decimals(ms, 2)), what]);
    DataTable::new(&["Time (ms)", "What happened"], rows)
}
