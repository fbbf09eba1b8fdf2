//! `fdlab replay`.

use super::gap_plot::GapPlot;
use super::input::{self, GivenTiming, LoadedInput};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, figures, row};
use fdlab_model::number::{counted, duration, readable};
use fdlab_model::poisson::ConfidenceInterval;
use fdlab_replay::quality::{Candidate, Quality, Replayed};
use fdlab_replay::recording::{Recording, Segment, Transport};
use fdlab_replay::trace;
use kvnode_detector::detect::CheckMode;
use kvnode_detector::detect::flags as policy_flags;
use kvnode_support::cli::{Args, Command, Flag, Result, flag, switch, usage};
use kvnode_values::millis::Millis;
use kvnode_values::timing::{INTERVALS_MS, TIMEOUTS_MS, Timing};
use std::path::Path;

const TITLE: &str = "Replay";

const HB_TIMEOUT_MS: Flag = flag(
    "hb_timeout_ms",
    "MS",
    "",
    "The fixed policy's timeout [default: the log's; for a trace, 4 intervals]",
);
const HB_INTERVAL_MS: Flag = flag(
    "hb_interval_ms",
    "MS",
    "",
    "The log's interval, or a multiple to thin it to [default: the log's]",
);
const PAUSE_GUARD: Flag = switch("pause_guard", "Forgive the stalls that the detector logged");
const RECOVER: Flag = switch(
    "recover",
    "Take each outage as a detector with --recover could meet it at worst, as advise does",
);

const CHECK_MODE: Flag = flag(
    "check_mode",
    "MODE",
    "deadline",
    "tick, deadline or race; tick adds half a check to the mean",
);
const CHECK_INTERVAL_MS: Flag =
    flag("check_interval_ms", "MS", "", "The time between checks [default: the log's, or 10]");
const OUT: Flag = flag("out", "DIR", "", "Draw the gaps and the mistakes into this folder");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab replay",
    operands: "FILE...",
    about: "Runs recorded heartbeats through a policy, and counts its mistakes.\n\
            FILE is a detector's log, a table, what ping, fping, mtr --raw, irtt, flent or RIPE Atlas\n\
            recorded, or - for standard input.\n\
            Faults in an injector.jsonl beside the log are not mistakes.",
    groups: &[
        (
            "Replay",
            &[
                HB_TIMEOUT_MS,
                HB_INTERVAL_MS,
                PAUSE_GUARD,
                RECOVER,
                CHECK_MODE,
                CHECK_INTERVAL_MS,
                OUT,
            ],
        ),
        ("Traces", trace::flags::GROUP),
        ("Policy", policy_flags::FLAGS),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab replay a.jsonl --policy phi --phi_threshold 8",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let interval_ms = args.optional_number(HB_INTERVAL_MS, INTERVALS_MS)?;
    let timeout_ms = args.optional_number(HB_TIMEOUT_MS, TIMEOUTS_MS)?;
    // A mistyped flag should not wait for a long log to be read.
    policy_flags::read(args, Timing::default())?;
    let check_mode = args.choice(CHECK_MODE, &CheckMode::ALL.map(|mode| (mode.name(), mode)))?;
    let check_interval_ms =
        args.optional_number(CHECK_INTERVAL_MS, INTERVALS_MS)?.map(Millis::to_f64);
    let mut page = ReportPage::new(TITLE);
    let given = GivenTiming { interval_ms, timeout_ms };
    let LoadedInput { mut recording, readings } = input::load(args, given, &mut page)?;
    recording.check_mode = Some(check_mode);
    recording.check_interval_ms = check_interval_ms.or(recording.check_interval_ms);
    let out = args.text(OUT).map(|path| OutDir::for_report(Path::new(path), TITLE)).transpose()?;

    let mut quality = Quality::default();
    let mut plot = GapPlot::new(&recording);
    let mut timing = Timing::default();
    let mut worst_ms = 0.0;
    for segment in &recording.segments {
        let recorded = segment.timing;
        let multiple = interval_ms.map_or(Ok(1), |ms| multiple(segment, ms))?;
        let is_trace = segment.measured_interval.is_some();
        timing = Timing {
            interval_ms: recorded.interval_ms * multiple,
            timeout_ms: timeout_ms
                .unwrap_or(recorded.timeout_ms * if is_trace { multiple } else { 1 }),
        };
        let candidate = Candidate {
            policy: policy_flags::read(args, timing)?,
            timeout_ms: timing.timeout_ms,
            multiple: multiple as u32,
            pause_guard: args.on(PAUSE_GUARD)?,
            worst_outages: args.on(RECOVER)?,
        };
        candidate.replay_whole(segment, &mut quality, &mut |gap| {
            if out.is_some() {
                plot.add(gap)
            }
        });
        worst_ms = candidate.max_detection_ms(&quality, &recording);
        plot.end_segment(segment);
    }
    if recording.segments.last().is_some_and(|last| last.timing.interval_ms != timing.interval_ms) {
        page.text(format!("The heartbeats are thinned to one every {} ms.", timing.interval_ms));
    }
    let policy = args.text(policy_flags::POLICY).unwrap_or_default();
    if recording.transport != Transport::Tcp && timeout_ms.is_none() && policy != "phi" {
        page.text(format!("With no {HB_TIMEOUT_MS}, the timeout is four intervals."));
    }

    let measures = measures(policy, &quality, worst_ms, &recording);
    page.finding(format!(
        "Over these {} this detector makes {}. It detects a crash in {} on average, and in {} at worst.",
        duration(quality.observed_ms),
        counted(quality.mistakes, "mistake"),
        duration(quality.mean_detection_ms(&recording)),
        duration(worst_ms)
    ));
    page.text(recording.describe_worst_case());
    if recording.transport != Transport::Tcp && !args.on(RECOVER)? {
        page.text(format!(
            "Each lost ping is lost alone here, as a datagram is. {RECOVER} takes it as TCP could meet it at worst."
        ));
    }
    page.plot("gaps", plot.figure(&format!("Policy {policy}, interval {} ms", timing.interval_ms)));
    let shown = |Measure { key, heading, value }: &Measure| match value {
        // Its interest lies in the last digits.
        TableValue::Number(share) if *key == "accuracy" => {
            row![*heading, figures(format!("all but {}%", readable(100.0 * (1.0 - share))))]
        }
        TableValue::Number(hours) if *key == "hours" => {
            row![*heading, figures(duration(hours * 3_600_000.0))]
        }
        TableValue::Text(text) => row![*heading, figures(text.clone())],
        _ => row![*heading, value.clone()],
    };
    page.table("replay", DataTable::new(&["Measure", "Figure"], measures.iter().map(shown)));
    let (keys, values): (Vec<_>, Vec<_>) =
        measures.into_iter().map(|measure| (measure.key, measure.value)).unzip();
    let mut json = DataTable::new(&keys, [values]).json()[0].take();
    json["interval_ms"] = serde_json::json!(timing.interval_ms);
    json["read_as"] = readings.into();
    match &out {
        Some(out) => drop(out.write("mistakes.csv", &plot.mistakes().csv())?),
        None => page.text(format!("{OUT} DIR draws the gaps and lists the mistakes.")),
    }
    present(args, &page, json, out.as_ref())
}

/// How many of the recorded intervals make the wanted one. A trace need only come close.
fn multiple(segment: &Segment, wanted_ms: Millis) -> Result<u64> {
    let recorded_ms = segment.timing.interval_ms;
    let multiple = ((wanted_ms.to_f64() / recorded_ms.to_f64()).round() as u64).max(1);
    let slack = segment.interval_slack();
    let [wanted, nearest] = [wanted_ms, recorded_ms * multiple].map(Millis::to_f64);
    if (wanted - nearest).abs() > slack * wanted {
        return usage(format!("{HB_INTERVAL_MS} must be a multiple of the log's {recorded_ms} ms"));
    }
    Ok(multiple)
}

/// One figure of the result, with its name for programs and for people.
struct Measure {
    key: &'static str,
    heading: &'static str,
    value: TableValue,
}

fn measures(policy: &str, quality: &Quality, worst_ms: f64, recording: &Recording) -> Vec<Measure> {
    let count = quality.count();
    let ConfidenceInterval { low, high } = count.interval();
    let hours = quality.hours();
    let mut all = Vec::new();
    let mut add = |key, heading, value| all.push(Measure { key, heading, value });
    add("policy", "Policy", policy.into());
    add("hours", "Time observed", hours.into());
    add("heartbeats", "Heartbeats", quality.heartbeats.into());
    add("mistakes", "Mistakes", quality.mistakes.into());
    add("mistakes_per_hour", "Mistakes an hour", quality.mistakes_per_hour().into());
    add("mistakes_per_hour_low_95", "Its 95% interval starts at", (low / hours).into());
    add("mistakes_per_hour_high_95", "Its 95% interval ends at", (high / hours).into());
    add("cluster_size", "Mistakes in a cluster", count.cluster_size.into());
    add("mean_mistake_ms", "A mistake lasts, on average (ms)", quality.mean_mistake_ms().into());
    add("accuracy", "Share of the time that it was right", quality.accuracy().into());
    add(
        "mean_detection_ms",
        "Detection, on average (ms)",
        quality.mean_detection_ms(recording).into(),
    );
    add("max_detection_ms", "Detection, at worst (ms)", worst_ms.into());
    add("deaths", "Deaths that it declares", quality.deaths.into());
    add("logged_deaths", "Deaths in the log", recording.logged_deaths.into());
    add("logged_crashes", "Those on crash evidence", recording.logged_crashes.into());
    add("outages", "Outages", recording.outages().into());
    add("excused_holes", "Gaps excused as holes in the log", recording.holes.len().into());
    all
}
