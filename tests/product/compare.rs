//! `fdlab compare`, with real processes.

use crate::support::{Dir, FDLAB, KVNODE};
use serde_json::Value;

const COMPARE: &str = "compare --json --hb_interval_ms 50 --hb_timeout_ms 800 --warmup_ms 100";

fn rows<'a>(result: &'a Value, table: &str, metric: &str) -> Vec<&'a Value> {
    result[table].as_array().unwrap().iter().filter(|row| row["metric"] == metric).collect()
}

#[test]
fn a_comparison_runs_each_variant_and_admits_thin_samples() {
    let dir = Dir::new();
    let variants = format!("--variant tick=builtin --variant <b>={KVNODE}~--check_mode~deadline");
    let result = dir.fdlab(&format!("{COMPARE} --trials 2 {variants}")).json();
    for index in 0..2 {
        let variant = &result["variants"][index];
        assert_eq!(variant["detected"], 2);
        for part in ["phase_ms", "tick_ms", "scheduler_ms"] {
            assert!(variant[part].is_number(), "{part} is missing from {variant}");
        }
    }
    assert!(result["ratios"][0]["finding"].as_str().unwrap().starts_with("too few samples"));
    assert!(
        dir.read("results-compare/report.html").contains("&lt;b&gt;")
            && dir.read("results-compare/compare.md").contains("floor")
    );
    let diff = dir.fdlab("diff results-compare results-compare --json").json();
    let of_tick = |change: &&Value| change["cell"] == "tick";
    let changes = diff["changes"].as_array().unwrap().iter().filter(of_tick);
    let measures: Vec<_> = changes.map(|change| &change["measure"]).collect();
    assert_eq!(measures, ["median latency", "p50 overshoot"]);
}

#[test]
fn many_pings_of_one_trial_are_still_one_trial() {
    let twins = "--variant a=builtin --variant b=builtin";
    let result = Dir::new().fdlab(&format!("{COMPARE} --trials 1 --warmup_ms 1500 {twins}")).json();
    assert!(!rows(&result, "ratios", "rtt_us").is_empty());
    for ratio in result["ratios"].as_array().unwrap() {
        assert!(ratio["finding"].as_str().unwrap().starts_with("too few samples"), "{ratio}");
        assert!(ratio["low_95"].is_null() && ratio["high_95"].is_null(), "{ratio}");
    }
}

#[test]
fn a_variant_without_samples_keeps_its_row_and_says_why() {
    let dir = Dir::new();
    dir.script("deaf", &format!("exec {KVNODE} \"$@\" --hb_timeout_ms 600000"));
    let variants = "--variant ours=builtin --variant deaf=./deaf";
    let result = dir.fdlab(&format!("{COMPARE} --trials 1 --wait_ms 2500 {variants}")).json();
    let finding = result["findings"][0].as_str().unwrap();
    assert!(finding.starts_with("The outcome of deaf was wrong in 1 of 1 trial."), "{finding}");
    let deaf = rows(&result, "percentiles", "overshoot_us")[1];
    assert_eq!([&deaf["variant"], &deaf["note"]], ["deaf", "it detected no lasting fault"]);
}

#[test]
fn ping_periods_come_from_the_whole_observation() {
    let flags = "--trials 1 --fault none --observe_ms 2000 --variant ours=builtin";
    let dir = Dir::new();
    let result = dir.fdlab(&format!("{COMPARE} {flags}")).json();
    let run = std::fs::read_dir(dir.path("results-compare/runs")).unwrap().next().unwrap().unwrap();
    let log = std::fs::read_to_string(run.path().join("A.jsonl")).unwrap();
    let pings = log.matches("hb_ping_sent").count();
    assert!(pings > 10);
    assert_eq!(rows(&result, "percentiles", "period_error_us")[0]["samples"], pings - 1);
}

#[test]
fn the_built_in_node_is_the_kvnode_beside_fdlab_or_its_memory_draws_a_warning() {
    let dir = Dir::new();
    let compare = format!("{COMPARE} --trials 1 --variant ours=builtin");
    dir.script("spy", "echo \"$1\" >> programs; exec \"$@\"");
    assert!(!dir.fdlab(&format!("{compare} --wrap ./spy")).stderr.contains("fdlab's code"));
    // A and B, of the first try and of the trial.
    assert_eq!(dir.read("programs").lines().filter(|line| line.ends_with("/kvnode")).count(), 4);

    // Beside this copy lies another program of the same name.
    assert!(dir.command("cp", "").args([FDLAB, "fdlab"]).status().unwrap().success());
    dir.script("kvnode", "echo 0");
    let ran = dir.run("./fdlab", &format!("{compare} --out alone"));
    ran.assert_refused(0, "its memory includes fdlab's code");
}

#[test]
fn a_niceness_that_was_refused_is_no_result() {
    let dir = Dir::new();
    let variant = format!("--variant nice=nice~-n~-10~{KVNODE}");
    let ran = dir.run_unprivileged(FDLAB, &format!("{COMPARE} --trials 1 {variant}"));
    ran.assert_refused(1, "CAP_SYS_NICE");
    let wrapped = "--variant ours=builtin --wrap nice~-n~-10";
    let ran = dir.run_unprivileged(FDLAB, &format!("{COMPARE} --trials 1 {wrapped}"));
    ran.assert_refused(1, "CAP_SYS_NICE");
}
