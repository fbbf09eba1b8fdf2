//! Real packet loss: the promise of `--recover`, and advice from a link that has outages.

use super::invoke::{CommandRun, fdlab};
use super::results::BenchResults;
use fdlab::render::progress::say;
use fdlab_model::outcome::Outcome;
use kvnode_support::cli::{Context, Result};
use kvnode_values::rng::Rng;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

const JOBS: usize = 12;

/// Runs `fdlab` commands, `JOBS` at a time, each in a folder named by its place in `lines`.
fn side_by_side(folder: &Path, lines: &[String]) -> Result<Vec<CommandRun>> {
    let next = AtomicUsize::new(0);
    let run = |index: usize| {
        let line = lines.get(index)?;
        let own = folder.join(index.to_string());
        let created = std::fs::create_dir_all(&own).context(own.display());
        Some((index, created.and_then(|()| fdlab(&own, line))))
    };
    let work = || std::iter::from_fn(|| run(next.fetch_add(1, SeqCst))).collect::<Vec<_>>();
    let mut done: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..JOBS).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a job does not panic"))
            .collect()
    });
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, ran)| ran).collect()
}

fn had(ran: &CommandRun, outcome: &Outcome) -> bool {
    ran.json["outcome"] == outcome.name()
}

/// A trial with an outage inside the promise, at a random phase. Half are in its last twentieth.
fn promised_outage(rng: &mut Rng, recover: bool) -> String {
    let timings = [(50, 400), (100, 400), (100, 1000), (200, 1000), (500, 3000), (200, 5000)];
    let (interval_ms, timeout_ms) = timings[rng.index(timings.len())];
    let delay_ms = [0, 1, 10, 40][rng.index(4)];
    let mode = ["tick", "deadline", "race"][rng.index(3)];
    let promise_ms: u64 = timeout_ms - 2 * interval_ms - 4 * delay_ms;
    let spread_ms = if rng.chance(0.5) { promise_ms / 20 } else { promise_ms - 1 };
    let length_ms = promise_ms - 1 - rng.below(spread_ms);
    // Past the deadline of the last ack before the outage, and of the first after it.
    let observe_ms = length_ms + timeout_ms + 2 * interval_ms;
    format!(
        "inject --hb_interval_ms {interval_ms} --hb_timeout_ms {timeout_ms} --delay_ms {delay_ms} \
         --fault outage:{length_ms} --phase {:.3} --warmup_ms 600 --observe_ms {observe_ms} \
         --node_args '--recover {recover} --check_mode {mode}'",
        rng.unit()
    )
}

pub(super) fn promise(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const TRIALS: usize = 200;
    const CONTROLS: usize = 36;
    let mut rng = Rng::from_entropy();
    let trial = |index| promised_outage(&mut rng, index >= CONTROLS);
    let lines: Vec<_> = (0..CONTROLS + TRIALS).map(trial).collect();
    let runs = side_by_side(folder, &lines)?;
    let (controls, trials) = runs.split_at(CONTROLS);
    for (line, ran) in lines[CONTROLS..].iter().zip(trials) {
        if !had(ran, &Outcome::Survived) {
            say(format!("{}: fdlab {line}", ran.json["outcome"]));
        }
    }
    let count =
        |runs: &[CommandRun], outcome| runs.iter().filter(|ran| had(ran, &outcome)).count() as f64;
    let what = format!("false deaths in {TRIALS} outages inside the promise");
    results.at_most(&what, count(trials, Outcome::FalsePositive), 0.0);
    results.at_least("survived", count(trials, Outcome::Survived), TRIALS as f64);
    let what = format!("false deaths in {CONTROLS} such outages without --recover");
    results.at_least(&what, count(controls, Outcome::FalsePositive), 1.0);
    Ok(())
}

pub(super) fn advice(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const OUTAGE_MS: f64 = 2000.0;
    let link = format!(
        "--fault none --warmup_ms 100 --delay_ms 5 --outage_ms {OUTAGE_MS} --outage_every_ms 5000"
    );
    fdlab(folder, &format!("inject --out record {link} --observe_ms 40000 --node_args --recover"))?;
    let advice = fdlab(folder, "advise record/A.jsonl --max_false_per_day 1")?;
    let advised =
        advice.json["flags"].as_str().ok_or("nothing meets the budget").context("advise")?;
    results.at_least("outages of 2 s recorded at 100 ms", advice.number("outages"), 5.0);
    // An interval and a half for the recorded phase and pace, as much for the worst, and the
    // search's steps. The margin for so short a log comes on top.
    let detection_ms = advice.number("mean_detection_ms").zip(advice.number("margin_ms"));
    results.at_most(
        "the advice's mean detection, less its margin (ms)",
        detection_ms.map(|(mean_ms, margin_ms)| mean_ms - margin_ms),
        OUTAGE_MS + 500.0,
    );
    results.note("its margin (ms)", advice.number("margin_ms"));

    let others = advice.json["alternatives"].as_array().into_iter().flatten();
    let others: BTreeSet<_> =
        others.filter_map(|row| row["flags"].as_str()).filter(|&flags| flags != advised).collect();
    let settings: Vec<_> = [advised].into_iter().chain(others).collect();
    let live = |flags: &&str| {
        let timing = flags.split(" --policy").next().unwrap_or_default();
        format!("inject --out live {link} --observe_ms 60000 {timing} --node_args '{flags}'")
    };
    side_by_side(folder, &settings.iter().map(live).collect::<Vec<_>>())?;
    for (index, flags) in settings.iter().enumerate() {
        let log = fdlab(folder, &format!("replay {index}/live/A.jsonl"))?;
        if index == 0 {
            results.at_least("outages in the live run", log.number("outages"), 8.0);
        }
        let kind = if index == 0 { "advised" } else { "alternative" };
        let flags = flags.split(" --recover").next().unwrap_or_default();
        results.at_most(
            &format!("false deaths live, {kind}: {flags}"),
            log.number("logged_deaths"),
            0.0,
        );
    }
    Ok(())
}
