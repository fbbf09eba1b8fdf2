//! How quick and how accurate a sweep is, and how exact and how cheap the detector.

use super::invoke::{self, SweepRun};
use super::results::BenchResults;
use fdlab::sweep::cells::Cell;
use fdlab_model::judge::trial::Trial;
use fdlab_model::stats::Sorted;
use kvnode_support::cli::Result;
use std::path::Path;

pub(super) fn sweep(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let SweepRun { grid, seconds } = invoke::sweep(folder, "default", "")?;
    let count = |of: fn(&Cell) -> usize| grid.cells.iter().map(of).sum::<usize>() as f64;
    results.at_most("default sweep (s)", seconds, 25.0);
    results.note("detected trials", count(|cell| cell.latency_ms.count()));
    results.at_most(
        "invalid or undetected trials",
        count(|cell| cell.counts.invalid + cell.counts.undetected),
        0.0,
    );
    let error = |cell: &Cell| {
        cell.latency_ms.median().zip(cell.model_ms).map_or(f64::MAX, |(a, b)| (a - b).abs())
    };
    let share = |cell: &Cell| error(cell) / (6.0 + cell.timing.interval_ms.to_f64() / 10.0);
    results.note(
        "worst cell's distance from the model (ms)",
        grid.cells.iter().map(error).reduce(f64::max),
    );
    results.at_most(
        "worst cell's share of its allowance, 6 ms + interval/10",
        grid.cells.iter().map(share).reduce(f64::max),
        1.0,
    );
    results.between("mean latency minus model (ms)", grid.residuals_ms().mean(), -1.5, 1.5);

    let alone = invoke::sweep(folder, "alone", "--jobs 1 --timeouts 250")?.grid;
    let [together, alone] = [grid, alone].map(|grid| grid.of_trials(Trial::wake_late_us).median());
    results.note("median wake_late_us, side by side", together);
    results.note("median wake_late_us, --jobs 1", alone);
    results.between("difference (us)", together.zip(alone).map(|(a, b)| a - b), -200.0, 200.0);
    Ok(())
}

pub(super) fn idle(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const LONG: &str = "--timeouts 400 --trials 1 --warmup_ms 15000 --jobs 1";
    let mut long = invoke::sweep(folder, "long", &format!("--intervals 10,100 {LONG}"))?.grid;
    // `fdlab node` maps fdlab's code as well; `kvnode` is what users run.
    if let Some(kvnode) = std::env::current_exe()
        .ok()
        .map(|own| own.with_file_name("kvnode"))
        .filter(|path| path.exists())
    {
        long.trials.extend(
            invoke::sweep(
                folder,
                "kvnode",
                &format!("--intervals 100 {LONG} --node_bin '{}'", kvnode.display()),
            )?
            .grid
            .trials,
        );
    }
    for (trial, program) in long.trials.iter().zip(["fdlab node", "fdlab node", "kvnode"]) {
        let interval = trial.timing.unwrap_or_default().interval_ms.to_f64();
        let usage = trial.evidence.injector.end.as_ref().and_then(|end| end.usage);
        let error =
            trial.evidence.detector.mean_period_ms().map(|ms| 100.0 * (ms / interval - 1.0).abs());
        results.at_most(
            &format!("{program}: mean ping period error at {interval} ms (%)"),
            error,
            0.05,
        );
        let what = format!("{program}: CPU at {interval} ms (% of a core)");
        let cpu = usage.map(|usage| usage.cpu_percent);
        // The target is for the default interval; at 10 ms the pings themselves are the work.
        if interval == 100.0 {
            results.at_most(&what, cpu, 1.0)
        } else {
            results.note(&what, cpu)
        }
        results.at_most(
            &format!("{program}: RSS at {interval} ms (MB)"),
            usage.map(|usage| usage.rss_kib * 1024.0 / 1e6),
            5.0,
        );
    }
    healthy_cpu_of_race(results, folder)?;
    let flags = "--intervals 100 --timeouts 250 --trials 50 --warmup_ms 200 --jobs 1 --node_args '--check_mode deadline'";
    let exact = invoke::sweep(folder, "deadline", flags)?.grid;
    results.at_most(
        "median overshoot_us in deadline mode",
        exact.of_trials(Trial::overshoot_us).median(),
        50.0,
    );
    Ok(())
}

/// What racing costs while nobody dies, at the default settings. The modes take turns, because the
/// cost of a wake drifts on a shared host.
fn healthy_cpu_of_race(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const MODES: [&str; 2] = ["deadline", "race"];
    const HEALTHY: &str = "--intervals 100 --timeouts 400 --trials 1 --warmup_ms 8000";
    let mut cpu_percent = [const { Vec::new() }; 2];
    for round in 0..3 {
        for (mode, readings) in MODES.iter().zip(&mut cpu_percent) {
            let flags = format!("{HEALTHY} --node_args '--check_mode {mode}'");
            let grid = invoke::sweep(folder, &format!("{mode}-{round}"), &flags)?.grid;
            let usage =
                grid.trials.iter().filter_map(|trial| trial.evidence.injector.end.as_ref()?.usage);
            readings.extend(usage.map(|usage| usage.cpu_percent));
        }
    }
    let [deadline, race] = cpu_percent.map(|readings| Sorted::from_iter(readings).mean());
    results.note("CPU on a healthy link, deadline mode (% of a core)", deadline);
    results.at_most("CPU on a healthy link, race mode (% of a core)", race, 2.0);
    Ok(())
}
