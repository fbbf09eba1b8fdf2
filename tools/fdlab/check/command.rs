//! `fdlab check`.

use super::finding::Finding;
use super::store::check_store;
use super::timing::LoggedTimes;
use crate::model::fault::Fault;
use crate::model::setup::Setup;
use crate::render::out_dir::OutDir;
use crate::render::output::{JSON, present};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, row};
use crate::trial::flags;
use crate::trial::inject::injector;
use crate::trial::inject::plan::{Conditions, TrialPlan};
use crate::trial::launch::procfs;
use crate::trial::launch::scratch::Scratch;
use kvnode::internal::base::cli::{Args, Command, Flag, Result, failed, flag};
use kvnode::internal::os::clock;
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
        ("Check", &[HB_INTERVAL_MS, HB_TIMEOUT_MS, OUT, JSON]),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
    ],
    example: "fdlab check --node_bin ./my-node",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let timing = flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?;
    let launcher = flags::launcher(args)?;
    let scratch = Scratch::new()?;
    let out = OutDir::create_fresh(
        &args.optional::<PathBuf>(OUT)?.unwrap_or(scratch.path().into()),
        "trial",
    )?;
    let conditions = Conditions {
        launcher,
        setup: Setup {
            implementation: args.text(flags::NODE_BIN).unwrap_or("kvnode").into(),
            fault: Fault::Kill,
            ..Default::default()
        },
        warmup_ms: (12 * timing.interval_ms).max(1000),
        wait_ms: None,
        // Long enough for a detector that repeats itself to do so.
        linger_ms: timing.timeout_ms + 2 * timing.interval_ms,
        jobs: 1,
        machine: procfs::machine(),
    };
    let run_id = timing.run_id(clock::wall_ms());
    let plan = TrialPlan { run_id, folder: out.path().join("trial"), timing, phase: 0.5, seed: 0 };
    let trial = injector::run(&conditions, &plan)?;
    let seen = LoggedTimes::read(&trial, timing)?;
    let valid = |check: fn(&LoggedTimes) -> Finding| {
        trial.outcome.reason().map_or_else(|| check(&seen), |why| Err(why.into()))
    };
    let findings = [
        ("pings and acks repeat at the interval", valid(LoggedTimes::spacing)),
        ("one declared_dead, within timeout + interval", valid(LoggedTimes::declared_once)),
        (seen.expected_latency(), valid(LoggedTimes::plausible)),
        ("the injector's latency matches the raw logs", valid(LoggedTimes::consistent)),
        (
            "GET and SET return what they should",
            check_store(&conditions.launcher, &out.path().join("kv"), timing),
        ),
    ];

    let rows = findings.iter().map(|(check, finding)| match finding {
        Ok(seen) => row!["pass", *check, seen],
        Err(seen) => row!["FAIL", *check, seen],
    });
    let table = DataTable::new(&["result", "check", "seen"], rows);
    let mut page = ReportPage::new("Checklist");
    let failures = findings.iter().filter(|(_, finding)| finding.is_err()).count();
    page.table(table.clone());
    present(args, &page, json!({ "passed": failures == 0, "checks": table.json() }), None)?;
    if failures > 0 {
        failed(format!("{failures} of {} checks did not hold", findings.len()))
    } else {
        Ok(())
    }
}
