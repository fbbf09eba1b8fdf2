//! Holds what `replay` and `diff` say against real trials, and times `advise` on a long trace.

use super::invoke::{self, fdlab};
use super::results::BenchResults;
use kvnode_support::cli::{Context, Result};
use kvnode_values::rng::Rng;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Runs the built-in node of the `fdlab` in `$1`, with a timeout 15% longer than it was given.
const SLOWER_NODE: &str = r#"#!/bin/sh
fdlab=$1
shift
for word; do
    [ "$previous" = --hb_timeout_ms ] && timeout_ms=$word
    previous=$word
done
exec "$fdlab" node "$@" --hb_timeout_ms $((timeout_ms * 115 / 100))
"#;

pub(super) fn worst_case(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const LINK: &str = "--stall_rate 0.01 --stall_ms 400";
    const TIMING: &str = "--hb_interval_ms 20 --hb_timeout_ms 900";
    fdlab(folder, &format!("inject --out record --fault none --observe_ms 60000 {TIMING} {LINK}"))?;
    let stated_ms = fdlab(folder, "replay record/A.jsonl")?.number("max_detection_ms");
    results.note("the worst case that replay states (ms)", stated_ms);

    let cell = format!("--intervals 20 --timeouts 900 --trials 300 --jobs 16 {LINK}");
    let grid = invoke::sweep(folder, "kills", &cell)?.grid;
    let latencies_ms = grid.cells[0].latency_ms.values();
    let stalled = latencies_ms.iter().filter(|&&ms| ms > 950.0).count();
    results.note("kills detected", latencies_ms.len() as f64);
    results.at_least("those that a stall delayed", stalled as f64, 1.0);
    results.at_most("the slowest (ms)", latencies_ms.last().copied(), stated_ms.unwrap_or(0.0));
    Ok(())
}

pub(super) fn diff(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const RERUNS: usize = 10;
    let regressions = |name: &str, flags: &str| -> Result<f64> {
        fdlab(folder, &format!("sweep --out {name} --warmup_ms 300 {flags}"))?;
        let count = fdlab(folder, &format!("diff first {name}"))?.number("regressions");
        count.ok_or("it counted no regressions").context("diff")
    };
    regressions("first", "")?;
    let mut failed = 0.0;
    for rerun in 0..RERUNS {
        failed += regressions(&format!("rerun-{rerun}"), "")?.min(1.0);
    }
    results.at_most("reruns of the default grid that diff fails, of 10", failed, 0.0);

    let script = folder.join("slower");
    fs::write(&script, SLOWER_NODE)
        .and_then(|()| fs::set_permissions(&script, Permissions::from_mode(0o755)))
        .context(script.display())?;
    let own = fdlab_rig::launch::program::fdlab();
    let slower = regressions("slow", &format!("--node_bin \"./slower '{}'\"", own.display()))?;
    results.at_least("cells in which it fails a 15% longer timeout, of 25", slower, 1.0);
    Ok(())
}

/// As `ping -D -i 0.2` prints it, on a link that loses one ping in a hundred.
fn write_pings(path: &Path, lines: u64) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    let mut rng = Rng::new(1);
    let mut seq = 0;
    for _ in 0..lines {
        seq += 1 + u64::from(rng.chance(0.01));
        let round_trip_ms = 20.0 - 5.0 * (1.0 - rng.unit()).ln();
        let at = 1.7e9 + 0.2013 * seq as f64 + round_trip_ms / 1000.0;
        let seq = seq % 65_536;
        writeln!(
            file,
            "[{at:.6}] 64 bytes from 192.0.2.1: icmp_seq={seq} ttl=57 time={round_trip_ms:.1} ms"
        )?;
    }
    file.flush()
}

pub(super) fn trace(results: &mut BenchResults, folder: &Path) -> Result<()> {
    write_pings(&folder.join("ping.txt"), 1_000_000).context("the trace")?;
    let advice = fdlab(folder, "advise ping.txt --max_false_per_day 10")?;
    results.note("hours of ping", advice.number("hours"));
    results.at_most("advise on a million lines (s)", advice.seconds, 10.0);
    results.at_most("its peak memory (MB)", advice.peak_mb, 100.0);
    Ok(())
}
