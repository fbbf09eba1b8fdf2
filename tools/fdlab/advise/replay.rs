//! `fdlab replay`.

use super::input;
use super::quality::{Candidate, Quality};
use crate::model::stats::poisson_interval;
use crate::render::output::{JSON, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue};
use crate::row;
use kvnode::internal::base::cli::{Args, Command, Result, flag, switch, usage};
use kvnode::internal::node::policy_flags::{self, MAX_INTERVAL_MS, MAX_TIMEOUT_MS};

pub static COMMAND: Command = Command {
    name: "fdlab replay",
    operands: "LOG",
    about: "Runs a recorded detector log through a policy, and counts its mistakes.\n\
            Faults in an injector.jsonl beside the log are not mistakes.",
    groups: &[
        (
            "Replay",
            &[
                flag("hb_timeout_ms", "MS", "", "The fixed policy's timeout [default: the log's]"),
                flag(
                    "hb_interval_ms",
                    "MS",
                    "",
                    "The log's interval, or a multiple to thin it to [default: the log's]",
                ),
                switch("pause_guard", "Forgive the stalls that the detector logged"),
                JSON,
            ],
        ),
        ("Policy", policy_flags::FLAGS),
    ],
    example: "fdlab replay a.jsonl --policy phi --phi_threshold 8",
};

pub fn run(args: &Args) -> Result<()> {
    let interval_ms = args.optional_number("hb_interval_ms", 1..=MAX_INTERVAL_MS)?;
    let timeout_ms = args.optional_number("hb_timeout_ms", 1..=MAX_TIMEOUT_MS)?;
    // A mistyped flag should not wait for a long log to be read.
    policy_flags::read(args, Default::default())?;
    let mut page = ReportPage::new("Replay");
    let recording = input::load(args, interval_ms.zip(timeout_ms), &mut page)?;

    let mut quality = Quality::default();
    for segment in &recording.segments {
        let (interval_ms, timeout_ms) =
            (interval_ms.unwrap_or(segment.interval_ms), timeout_ms.unwrap_or(segment.timeout_ms));
        if interval_ms % segment.interval_ms != 0 {
            return usage(format!(
                "--hb_interval_ms must be a multiple of the log's {} ms",
                segment.interval_ms
            ));
        }
        let (policy, multiple) = (
            policy_flags::read(
                args,
                kvnode::internal::base::timing::Timing { interval_ms, timeout_ms },
            )?,
            (interval_ms / segment.interval_ms) as u32,
        );
        let candidate =
            Candidate { policy, timeout_ms, multiple, pause_guard: args.on("pause_guard")? };
        quality.add(segment, &segment.arrivals, 0, &candidate);
    }

    let ((low, high), hours) = (poisson_interval(quality.mistakes), quality.hours());
    let figures: [(&str, TableValue); 13] = [
        ("policy", args.text("policy").into()),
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
