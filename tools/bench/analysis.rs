//! How quickly and how accurately logs are analysed.

use super::invoke::{self, fdlab};
use super::results::BenchResults;
use kvnode_support::cli::{Context, Result};
use kvnode_values::rng::Rng;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

const PINGS_A_DAY: u64 = 864_000;

/// A detector's log at 100 ms, with a round trip of up to 20 ms and independent loss.
fn synthesise(path: &Path, pings: u64, loss: f64) -> Result<()> {
    let write = || -> io::Result<()> {
        let mut file = BufWriter::new(File::create(path)?);
        let mut rng = Rng::new(pings);
        let mut line = |event: &str, us: u64, seq: u64, field: &str, value: u64| {
            writeln!(
                file,
                r#"{{"ts_ms":{},"node_id":"A","run_id":"fd_run_100_400_1700000000000","hb_interval_ms":100,"hb_timeout_ms":400,"event":"{event}","peer_id":"B","extra":{{"mono_us":{us},"seq":{seq},"{field}":{value}}}}}"#,
                1_700_000_000_000 + us / 1000
            )
        };
        for seq in 1..=pings {
            line("hb_ping_sent", seq * 100_000, seq, "wake_late_us", 60)?;
            let round_trip = 200 + rng.below(20_000);
            if !rng.chance(loss) {
                line("hb_ack_recv", seq * 100_000 + round_trip, seq, "rtt_us", round_trip)?;
            }
        }
        file.into_inner()?.sync_all()
    };
    write().context(path.display())
}

pub(super) fn aggregate(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let real = invoke::sweep(folder, "real", "--trials 1 --jobs 25")?.grid;
    for (copy, trial) in
        (0..100).flat_map(|copy| real.trials.iter().map(move |trial| (copy, trial)))
    {
        let run_id = format!("{}_{copy}", trial.run_id);
        let target = folder.join("many").join(&run_id);
        fs::create_dir_all(&target).context(target.display())?;
        for name in ["A.jsonl", "B.jsonl", "injector.jsonl"] {
            let text = fs::read_to_string(trial.folder.join(name)).context(name)?;
            fs::write(target.join(name), text.replace(&trial.run_id, &run_id)).context(name)?;
        }
    }
    let ran = fdlab(folder, "aggregate many")?;
    results.at_least("runs read", ran.number("trials"), 2500.0);
    results.at_most("aggregate (s)", ran.seconds, 2.0);

    let peak = |name: &str, pings| {
        fs::create_dir(folder.join(name)).context(name)?;
        synthesise(&folder.join(name).join("A.jsonl"), pings, 0.0)?;
        fdlab(folder, &format!("aggregate {name}")).map(|ran| ran.peak_mb)
    };
    let short = peak("short", 50_000)?;
    results.note("peak memory, a log of 100,000 lines (MB)", short);
    results.at_most(
        "peak memory, a log of 2,000,000 lines (MB)",
        peak("long", 1_000_000)?,
        short + 0.5,
    );
    Ok(())
}

pub(super) fn replay(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const LOSS: f64 = 0.02;
    synthesise(&folder.join("day.jsonl"), PINGS_A_DAY, LOSS)?;
    for k in 1..=3 {
        let found = fdlab(folder, &format!("replay day.jsonl --hb_timeout_ms {}", 100 * k + 50))?
            .number("mistakes");
        let expected = PINGS_A_DAY as f64 * (1.0 - LOSS) * LOSS.powi(k);
        let what = format!("mistakes at 2% loss, k = {k} (theory {expected:.1}, within 3 sigma)");
        results.between(
            &what,
            found,
            (expected - 3.0 * expected.sqrt()).max(0.0),
            expected + 3.0 * expected.sqrt(),
        );
    }

    // Fresh connections get round most stalls, so it takes outages to make deaths. They are long, so
    // that no ack comes between a deadline and its check.
    let link = "--fault none --observe_ms 30000 --jitter_ms 15 --stall_rate 0.02 --stall_ms 100 \
                --outage_ms 300 --outage_every_ms 1500";
    let node =
        "--hb_interval_ms 20 --hb_timeout_ms 110 --node_args '--recover --check_mode deadline'";
    fdlab(folder, &format!("inject --out live --warmup_ms 100 {link} {node}"))?;
    let live = fdlab(folder, "replay live/A.jsonl")?;
    let logged = live.number("logged_deaths").unwrap_or(0.0);
    results.at_least("deaths that a live deadline run logged", logged, 1.0);
    results.between("deaths that its replay finds", live.number("deaths"), logged, logged);

    synthesise(&folder.join("ten.jsonl"), 10 * PINGS_A_DAY, LOSS)?;
    for (command, flags, limit) in
        [("replay", "--policy phi", 2.0), ("advise", "--max_false_per_day 10", 20.0)]
    {
        let [day, ten] =
            ["day", "ten"].map(|log| fdlab(folder, &format!("{command} {log}.jsonl {flags}")));
        let day = day?;
        let ten = ten?;
        results.at_most(&format!("{command}, a day's log (s)"), day.seconds, limit);
        results.at_most(&format!("{command}, a day's log (MB)"), day.peak_mb, 200.0);
        results.at_most(
            &format!("{command}, time of ten days over one"),
            ten.seconds / day.seconds,
            11.0,
        );
        results.at_most(
            &format!("{command}, memory of ten days over one"),
            ten.peak_mb / day.peak_mb,
            11.0,
        );
    }
    Ok(())
}
