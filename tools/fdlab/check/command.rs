//! `fdlab check`.

use super::finding::Finding;
use super::store::check_store;
use super::timing::LoggedTimes;
use super::trials::{Probe, Probed, probes};
use crate::render::out_dir::OutDir;
use crate::render::output::{OUTPUT_GROUP, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, row};
use crate::study::flags;
use fdlab_model::judge::discover::DETECTOR_LOG;
use fdlab_model::judge::log_mistake::likely_mistake;
use fdlab_rig::launch::scratch::scratch;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag};
use kvnode_support::os::clock;
use kvnode_support::scoped as threads;
use serde_json::json;
use std::path::PathBuf;

const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "100", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "400", "Silence that means death");
const OUT: Flag = flag("out", "DIR", "", "Keep the logs here [default: not kept]");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab check",
    operands: "",
    about: "Runs the sanity checklist against an implementation, and prints pass or fail per line.",
    groups: &[
        ("Check", &[HB_INTERVAL_MS, HB_TIMEOUT_MS, OUT]),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
        ("Output", OUTPUT_GROUP),
    ],
    example: "fdlab check --node_bin ./my-node",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    let launcher = flags::launcher(args)?;
    let scratch = scratch()?;
    let out = OutDir::create_fresh(
        &args.optional::<PathBuf>(OUT)?.unwrap_or(scratch.path().into()),
        "trial",
    )?;
    let implementation = args.text(flags::NODE_BIN).unwrap_or("kvnode");
    let run = |probe: Probe| probe.run(&launcher, implementation, out.path());
    let probed = threads::each(probes(timing), run).context("the trials")?;
    let probed = probed.into_iter().collect::<Result<Vec<_>>>()?;
    let [kill, stop, slower, pause] = &probed[..] else { unreachable!("there are four probes") };
    let valid = |probed: &Probed, check: fn(&LoggedTimes) -> Finding| {
        probed.trial.why_invalid().map_or_else(|| check(&probed.times), |why| Err(why.into()))
    };
    let log = kill.trial.folder.join(DETECTOR_LOG);
    let mistake = likely_mistake(&log, clock::wall_ms() as f64);
    let format = match mistake.clone() {
        Some(mistake) => Err(mistake),
        None => valid(kill, |_| Ok("JSON lines, with known events and times".into())),
    };
    let findings = [
        ("pings and acks repeat at the interval", valid(kill, LoggedTimes::spacing)),
        ("one declared_dead, within timeout + interval", valid(kill, LoggedTimes::declared_once)),
        (kill.times.expected_latency(), valid(kill, LoggedTimes::plausible)),
        ("the injector's latency matches the raw logs", valid(kill, LoggedTimes::consistent)),
        (
            "GET and SET return what they should",
            check_store(&launcher, &out.path().join("kv"), timing),
        ),
        ("a stopped peer is declared after the timeout", valid(stop, LoggedTimes::times_out)),
        ("a second interval is followed", valid(slower, LoggedTimes::spacing)),
        ("a second timeout is followed", valid(slower, LoggedTimes::times_out)),
        ("a short pause is survived", valid(pause, LoggedTimes::survives)),
        ("the log has the common format", format),
    ];

    let rows = findings.iter().map(|(check, finding)| match finding {
        Ok(seen) => row![TableValue::Passed(true), *check, seen],
        Err(seen) => row![TableValue::Passed(false), *check, seen],
    });
    let table = DataTable::new(&["result", "check", "seen"], rows);
    let mut page = ReportPage::new("Checklist");
    let failures = findings.iter().filter(|(_, finding)| finding.is_err()).count();
    page.finding(match failures {
        0 => format!("All {} checks hold.", findings.len()),
        _ => format!("{failures} of the {} checks did not hold.", findings.len()),
    });
    mistake.into_iter().for_each(|mistake| page.finding(format!("Mend the log first: {mistake}.")));
    page.table("checks", table.headed(&["Result", "Check", "What was seen"]));
    present(args, &page, json!({ "passed": failures == 0, "checks": table.json() }), None)?;
    if failures > 0 {
        failed(format!("{failures} of {} checks did not hold", findings.len()))
    } else {
        Ok(())
    }
}
