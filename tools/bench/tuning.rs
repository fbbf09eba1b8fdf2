//! Faults, the pause guard, and advice put to the test.

use super::invoke::{self, fdlab};
use super::results::BenchResults;
use fdlab_model::record::read_log;
use kvnode_detector::eventlog::name;
use kvnode_support::cli::{Context, Result};
use std::path::Path;

pub(super) fn faults(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const CELL: &str = "--intervals 50 --timeouts 200 --trials 100 --warmup_ms 500 --jobs 8";
    let mut kill_ms = 0.0;
    for fault in ["kill", "stop", "blackhole"] {
        let grid = invoke::sweep(
            folder,
            fault,
            &format!("{CELL} --fault {fault} --node_args '--check_mode deadline'"),
        )?
        .grid;
        let latency = &grid.cells[0].latency_ms;
        kill_ms = latency.median().filter(|_| fault == "kill").unwrap_or(kill_ms);
        results.at_least(&format!("{fault}: detected of 100"), latency.count() as f64, 100.0);
        match fault {
            "kill" => results.note("kill: median latency (ms)", latency.median()),
            _ => results.between(
                &format!("{fault}: median latency (ms)"),
                latency.median(),
                kill_ms - 2.0,
                kill_ms + 2.0,
            ),
        }
    }
    let observer_pauses = |guard: bool| {
        let flags = format!(
            "{CELL} --fault pause_observer:600 --observe_ms 1200 --node_args '--pause_guard {guard}'"
        );
        invoke::sweep(folder, &format!("guard-{guard}"), &flags).map(|run| run.grid.cells[0].counts)
    };
    let guarded = observer_pauses(true)?;
    results.at_most(
        "false deaths in 100 observer pauses, with the guard",
        guarded.false_positive as f64,
        0.0,
    );
    results.at_least("survived, with the guard", guarded.survived as f64, 100.0);
    results.at_least(
        "false deaths in 100 observer pauses, without",
        observer_pauses(false)?.false_positive as f64,
        1.0,
    );
    Ok(())
}

pub(super) fn advice(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const LINK: &str = "--fault none --warmup_ms 100 --delay_ms 5 --jitter_ms 15";
    const RECORD_MS: u64 = 80_000;
    // Longer than the validating half, so that the live rate is known better than the prediction.
    const LIVE_MS: u64 = 200_000;
    let recording = format!(
        "inject --out record {LINK} --observe_ms {RECORD_MS} --hb_interval_ms 20 --hb_timeout_ms 400"
    );
    fdlab(folder, &format!("{recording} --node_args --recover"))?;
    let advice = fdlab(folder, "advise record/A.jsonl --max_false_per_day 50000")?;
    let flags =
        advice.json["flags"].as_str().ok_or("nothing meets the budget").context("advise")?;
    results
        .note(&format!("predicted mistakes a day for {flags}"), advice.number("mistakes_per_day"));

    let timing = flags.split(" --policy").next().unwrap_or_default();
    fdlab(
        folder,
        &format!("inject --out live {LINK} --observe_ms {LIVE_MS} {timing} --node_args '{flags}'"),
    )?;
    let mut deaths = 0.0;
    let mut span_ms = None::<(f64, f64)>;
    let read = read_log(&folder.join("live/A.jsonl"), |record, _| {
        let at = record.moment()?.wall_ms;
        span_ms = Some((span_ms.map_or(at, |(first, _)| first), at));
        deaths += f64::from(record.is(name::DECLARED_DEAD));
        Ok(())
    });
    read.context("the live log")?;
    let [low, high] =
        [0, 1].map(|end| advice.json["mistakes_per_day_95"][end].as_f64().unwrap_or(f64::NAN));
    results.note("false deaths in the live run", deaths);
    results.between(
        "live mistakes a day",
        span_ms.map(|(first, last)| deaths * 86_400_000.0 / (last - first)),
        low,
        high,
    );
    Ok(())
}
