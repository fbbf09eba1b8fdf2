//! `fdlab advise`.

use super::input::{self, GivenTiming, LoadedInput};
use super::report::{self, AdviceReport};
use crate::render::out_dir::OutDir;
use crate::render::output::{REPORT_GROUP, present};
use crate::render::page::ReportPage;
use fdlab_replay::recording::Segment;
use fdlab_replay::search::AdviceSearch;
use fdlab_replay::systems::SYSTEMS;
use fdlab_replay::trace;
use kvnode_support::cli::{Args, Command, Flag, Result, failed, flag};
use kvnode_values::millis::ms;
use kvnode_values::timing::{INTERVALS_MS, TIMEOUTS_MS};
use std::collections::BTreeMap;
use std::path::PathBuf;

const TITLE: &str = "Which timeout?";

const MAX_FALSE_PER_DAY: Flag =
    flag("max_false_per_day", "X", "", "False deaths a day that you can bear (required)");
const MAX_DETECTION_MS: Flag =
    flag("max_detection_ms", "MS", "", "The longest that a detection may take");
const HB_INTERVAL_MS: Flag =
    flag("hb_interval_ms", "MS", "", "The recorder's interval, for a file that shows none");
const HB_TIMEOUT_MS: Flag =
    flag("hb_timeout_ms", "MS", "", "Its timeout, for a log that states none");
const FOR: Flag = flag("for", "SYSTEM", "", "Also give settings for etcd, serf, sentinel or akka");
const OUT: Flag = flag("out", "DIR", "results-advice", "Folder for the plot and report");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab advise",
    operands: "FILE...",
    about: "Finds the fastest detector settings that keep a recorded link within a budget of false deaths.\n\
            FILE is a detector's log, a table, what ping, fping, mtr --raw, irtt, flent or RIPE Atlas\n\
            recorded, or - for standard input.\n\
            Exits 1 when nothing does.",
    groups: &[
        ("Flags", &[MAX_FALSE_PER_DAY, MAX_DETECTION_MS, FOR, HB_INTERVAL_MS, HB_TIMEOUT_MS, OUT]),
        ("Traces", trace::flags::GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab advise a.jsonl --max_false_per_day 1 --max_detection_ms 2000",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let max_per_hour = args.number(MAX_FALSE_PER_DAY, 0.000_001..=100_000_000.0)? / 24.0;
    let max_detection_ms = args.optional_number(MAX_DETECTION_MS, 1.0..=1_000_000_000.0)?;
    let mut page = ReportPage::new(TITLE);
    let system = args.optional_choice(FOR, &SYSTEMS)?;
    let given = GivenTiming {
        interval_ms: args.optional_number(HB_INTERVAL_MS, INTERVALS_MS)?,
        timeout_ms: args.optional_number(HB_TIMEOUT_MS, TIMEOUTS_MS)?,
    };
    let LoadedInput { recording, readings } = input::load(args, given, &mut page)?;
    if recording.segments.iter().any(|segment| overrules(segment, given)) {
        page.warning(
            "the log states its own interval and timeout, which count in place of the flags",
        );
    }
    let out = OutDir::for_report(&args.get::<PathBuf>(OUT)?, TITLE)?;
    if recording.ends_dead {
        page.warning(
            "the log ends in a death, which is taken to be a true one. If it was false, this advice \
             is too eager: record again with --recover",
        );
    }

    let mut heartbeats = BTreeMap::new();
    for segment in &recording.segments {
        *heartbeats.entry(segment.timing.interval_ms).or_insert(0) += segment.arrivals.len();
    }
    let interval_ms =
        heartbeats.iter().max_by_key(|(_, count)| **count).map_or(ms(1), |(interval, _)| *interval);
    if heartbeats.len() > 1 {
        page.warning(format!(
            "the log has several intervals. The advice is for {interval_ms} ms, and covers the gaps of all"
        ));
    }
    let search =
        AdviceSearch { recording: &recording, interval_ms, max_per_hour, max_detection_ms };
    if !search.is_long_enough() {
        let hours = search.hours_needed(1.0);
        return failed(format!(
            "{} acks are too few to advise on; this budget needs a log of {hours:.2} hours",
            search.heartbeats()
        ));
    }

    let curves = search.curves();
    let choice = search.choose(&curves);
    let AdviceReport { mut json, found } = report::explain(&search, &curves, choice, &mut page);
    json["read_as"] = readings.into();
    if let Some(advise) = system {
        json["for"] = super::system_report::write(advise(&search), &mut page);
    }
    let found = found && json["for"]["status"] != "none";
    present(args, &page, json, Some(&out))?;
    if found { Ok(()) } else { failed("nothing meets the budget") }
}

fn overrules(segment: &Segment, given: GivenTiming) -> bool {
    let recorded = segment.timing;
    let slack = segment.interval_slack();
    given
        .interval_ms
        .is_some_and(|ms| (ms.to_f64() - recorded.interval_ms.to_f64()).abs() > slack * ms.to_f64())
        || given.timeout_ms.is_some_and(|ms| slack == 0.0 && ms != recorded.timeout_ms)
}
