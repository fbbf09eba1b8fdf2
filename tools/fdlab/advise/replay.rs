//! `fdlab replay`.

use super::input;
use super::quality::{Candidate, Quality};
use super::recording::Recording;
use crate::model::stats::ConfidenceInterval;
use crate::render::number::{counted, duration, readable};
use crate::render::output::{OUTPUT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, figures, row};
use kvnode::internal::base::cli::{Args, Command, Flag, Result, flag, switch, usage};
use kvnode::internal::base::timing::Timing;
use kvnode::internal::node::policy_flags::{self, MAX_INTERVAL_MS, MAX_TIMEOUT_MS};

const HB_TIMEOUT_MS: Flag =
    flag("hb_timeout_ms", "MS", "", "The fixed policy's timeout [default: the log's]");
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

const CHECK_MODE: Flag =
    flag("check_mode", "MODE", "deadline", "deadline or race; both declare at the deadline");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab replay",
    operands: "LOG",
    about: "Runs a recorded detector log through a policy, and counts its mistakes.\n\
            Faults in an injector.jsonl beside the log are not mistakes.",
    groups: &[
        ("Replay", &[HB_TIMEOUT_MS, HB_INTERVAL_MS, PAUSE_GUARD, RECOVER, CHECK_MODE]),
        ("Policy", policy_flags::FLAGS),
        ("Output", OUTPUT_GROUP),
    ],
    example: "fdlab replay a.jsonl --policy phi --phi_threshold 8",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let interval_ms = args.optional_number(HB_INTERVAL_MS, 1..=MAX_INTERVAL_MS)?;
    let timeout_ms = args.optional_number(HB_TIMEOUT_MS, 1..=MAX_TIMEOUT_MS)?;
    // A mistyped flag should not wait for a long log to be read.
    policy_flags::read(args, Timing::default())?;
    args.choice(CHECK_MODE, &[("deadline", ()), ("race", ())])?;
    let mut page = ReportPage::new("Replay");
    let fallback = interval_ms
        .zip(timeout_ms)
        .map(|(interval_ms, timeout_ms)| Timing { interval_ms, timeout_ms });
    let recording = input::load(args, fallback, &mut page)?;

    let mut quality = Quality::default();
    for segment in &recording.segments {
        let recorded = segment.timing;
        let timing = Timing {
            interval_ms: interval_ms.unwrap_or(recorded.interval_ms),
            timeout_ms: timeout_ms.unwrap_or(recorded.timeout_ms),
        };
        if !timing.interval_ms.is_multiple_of(recorded.interval_ms) {
            return usage(format!(
                "--hb_interval_ms must be a multiple of the log's {} ms",
                recorded.interval_ms
            ));
        }
        let candidate = Candidate {
            policy: policy_flags::read(args, timing)?,
            timeout_ms: timing.timeout_ms,
            multiple: (timing.interval_ms / recorded.interval_ms) as u32,
            pause_guard: args.on(PAUSE_GUARD)?,
            worst_outages: args.on(RECOVER)?,
        };
        quality.add(segment, &segment.arrivals, 0, &candidate);
    }

    let measures = measures(args.text(policy_flags::POLICY), &quality, &recording);
    page.finding(format!(
        "Over these {} this detector makes {}. It detects a crash in {} on average, and in {} at worst.",
        duration(quality.observed_ms),
        counted(quality.mistakes, "mistake"),
        duration(quality.mean_detection_ms(recording.one_way_ms)),
        duration(quality.max_detection_ms(&recording))
    ));
    page.text(recording.describe_worst_case());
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
    present(args, &page, DataTable::new(&keys, [values]).json()[0].take(), None)
}

/// One figure of the result, with its name for programs and for people.
struct Measure {
    key: &'static str,
    heading: &'static str,
    value: TableValue,
}

fn measures(policy: Option<&str>, quality: &Quality, recording: &Recording) -> Vec<Measure> {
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
        quality.mean_detection_ms(recording.one_way_ms).into(),
    );
    add("max_detection_ms", "Detection, at worst (ms)", quality.max_detection_ms(recording).into());
    add("deaths", "Deaths that it declares", quality.deaths.into());
    add("logged_deaths", "Deaths in the log", recording.logged_deaths.into());
    add("logged_crashes", "Those on crash evidence", recording.logged_crashes.into());
    add("outages", "Outages", recording.outages().into());
    add("excused_holes", "Gaps excused as holes in the log", recording.holes.len().into());
    all
}
