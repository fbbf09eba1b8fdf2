//! `fdlab replay`.

use super::input;
use super::quality::{Candidate, Quality};
use crate::model::stats::{ConfidenceInterval, poisson_interval};
use crate::render::output::{JSON, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, row};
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

pub(crate) static COMMAND: Command = Command {
    name: "fdlab replay",
    operands: "LOG",
    about: "Runs a recorded detector log through a policy, and counts its mistakes.\n\
            Faults in an injector.jsonl beside the log are not mistakes.",
    groups: &[
        ("Replay", &[HB_TIMEOUT_MS, HB_INTERVAL_MS, PAUSE_GUARD, RECOVER, JSON]),
        ("Policy", policy_flags::FLAGS),
    ],
    example: "fdlab replay a.jsonl --policy phi --phi_threshold 8",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let interval_ms = args.optional_number(HB_INTERVAL_MS, 1..=MAX_INTERVAL_MS)?;
    let timeout_ms = args.optional_number(HB_TIMEOUT_MS, 1..=MAX_TIMEOUT_MS)?;
    // A mistyped flag should not wait for a long log to be read.
    policy_flags::read(args, Timing::default())?;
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

    let ConfidenceInterval { low, high } = poisson_interval(quality.mistakes);
    let hours = quality.hours();
    let figures: [(&str, TableValue); 15] = [
        ("policy", args.text(policy_flags::POLICY).into()),
        ("hours", hours.into()),
        ("heartbeats", quality.heartbeats.into()),
        ("mistakes", quality.mistakes.into()),
        ("mistakes_per_hour", quality.mistakes_per_hour().into()),
        ("mistakes_per_hour_low_95", (low / hours).into()),
        ("mistakes_per_hour_high_95", (high / hours).into()),
        ("mean_mistake_ms", quality.mean_mistake_ms().into()),
        ("accuracy", quality.accuracy().into()),
        ("mean_detection_ms", quality.mean_detection_ms(recording.one_way_ms).into()),
        ("max_detection_ms", quality.max_detection_ms(recording.one_way_ms).into()),
        ("deaths", quality.deaths.into()),
        ("logged_deaths", recording.logged_deaths.into()),
        ("logged_crashes", recording.logged_crashes.into()),
        ("outages", recording.outages().into()),
    ];
    let shown = |(name, value): &(&str, TableValue)| match value {
        // Its interest lies in the last digits.
        TableValue::Number(share) if *name == "accuracy" => row![*name, format!("{share:.7}")],
        _ => vec![(*name).into(), value.clone()],
    };
    page.table(DataTable::new(&["measure", "value"], figures.iter().map(shown)));
    let (names, values): (Vec<_>, Vec<_>) = figures.into_iter().unzip();
    present(args, &page, DataTable::new(&names, [values]).json()[0].take(), None)
}
