//! `fdlab diff`, on stored results whose difference is known.

use crate::made_runs::{MadeRun, write_cell};
use crate::support::{Dir, FDLAB, csv};

/// A sweep whose median is 355 ms plus `slower_ms`.
fn sweep(dir: &Dir, folder: &str, slower_ms: f64) {
    write_cell(dir, folder, |last_ping_ms| MadeRun::late_by(5.0 + slower_ms, last_ping_ms));
}

#[test]
fn only_a_rise_that_is_significant_and_past_the_threshold_fails() {
    let dir = Dir::new();
    for (folder, slower_ms) in [("old", 0.0), ("same", 2.0), ("slower", 25.0), ("slow", 71.0)] {
        sweep(&dir, folder, slower_ms);
    }
    let finding = |line: &str| dir.fdlab(line).json()["changes"][0]["finding"].take();
    assert_eq!(finding("diff --json old same --fail_above 0%"), "not significant");
    assert_eq!(finding("diff --json old slower"), "worse, within the threshold");
    assert_eq!(finding("diff --json slow old"), "better");
    dir.run(FDLAB, "diff old slower --fail_above 5%").assert_refused(1, "1 regression");

    let ran = dir.run(FDLAB, "diff old slow --out out");
    ran.assert_refused(1, "1 regression");
    assert!(ran.stdout.contains("from 355 ms to 426 ms"), "{}", ran.stdout);
    // Each median is known to 15 ms, so the ratio is known to 5.5%.
    let row = &csv(&dir.read("out/diff.csv"))[0];
    let tenths = |column: &str| (10.0 * row[column].parse::<f64>().unwrap()).round();
    assert_eq!(["change_percent", "low_95", "high_95"].map(tenths), [200.0, 136.0, 268.0]);
    assert!(dir.read("out/report.html").contains("regression"));
}

#[test]
fn a_node_that_stops_detecting_is_a_regression() {
    let dir = Dir::new();
    sweep(&dir, "old", 0.0);
    write_cell(&dir, "new", |ms| MadeRun { latency_ms: None, ..MadeRun::late_by(0.0, ms) });
    let ran = dir.run(FDLAB, "diff old new");
    ran.assert_refused(1, "1 regression");
    assert!(ran.stdout.contains("wrong outcomes"), "{}", ran.stdout);
    assert!(ran.stderr.contains("only one side detected"), "{}", ran.stderr);
}

#[test]
fn what_cannot_be_compared_is_named_and_is_never_a_regression() {
    let dir = Dir::new();
    sweep(&dir, "old", 0.0);
    MadeRun::late_by(500.0, 50.0).write(&dir, "single", 1);
    assert!(dir.fdlab("diff old single").stderr.contains("cannot be tested"));

    write_cell(&dir, "other", |ms| MadeRun { timeout_ms: 800, ..MadeRun::late_by(405.0, ms) });
    dir.run(FDLAB, "diff old other").assert_refused(2, "no cell in common");
    sweep(&dir, "other", 0.0);
    assert!(dir.fdlab("diff old other").stderr.contains("only the new results have"));

    dir.unpack("jitter-1");
    dir.write("empty/notes.txt", "");
    for (line, cause) in [
        ("old absent", "absent"),
        ("old empty", "no valid results"),
        ("old jitter-1", "of one command"),
        ("old old --fail_above 0.1", "write it with %"),
        ("old", "two folders"),
    ] {
        dir.run(FDLAB, &format!("diff {line}")).assert_refused(2, cause);
    }
}

#[test]
fn one_burst_of_lost_verdicts_is_no_change_and_one_in_every_block_is_a_regression() {
    let dir = Dir::new();
    dir.unpack("jitter-1");
    let stored = dir.read("jitter-1/blocks.jsonl");
    let template: serde_json::Value = serde_json::from_str(stored.lines().next().unwrap()).unwrap();
    for (folder, lost) in
        [("none", [0; 10]), ("burst", [30, 0, 0, 0, 0, 0, 0, 0, 0, 0]), ("all", [1; 10])]
    {
        let blocks = lost.map(|lost| {
            let mut block = template.clone();
            block["lost"] = lost.into();
            format!("{block}\n")
        });
        dir.write(&format!("{folder}/jitter.json"), dir.read("jitter-1/jitter.json"));
        dir.write(&format!("{folder}/blocks.jsonl"), blocks.concat());
    }
    for (new, percent, is_regression) in [("burst", 10, false), ("all", 100, true)] {
        let result = dir.run(FDLAB, &format!("diff none {new} --fail_above 0 --json")).json();
        let mut changes = result["changes"].as_array().unwrap().iter();
        let wrong = changes.find(|change| change["measure"] == "wrong outcomes").unwrap();
        assert_eq!(wrong["new"], percent);
        assert_eq!(wrong["finding"] == "regression", is_regression, "{wrong}");
    }
}

#[test]
fn stored_jitter_samples_that_all_doubled_are_a_regression() {
    let dir = Dir::new();
    dir.unpack("jitter-1");
    let template = dir.read("jitter-1/blocks.jsonl");
    let template: serde_json::Value =
        serde_json::from_str(template.lines().next().unwrap()).unwrap();
    for (folder, factor) in [("old", 1), ("new", 2)] {
        let block = |first: u32| {
            let sample = |n: u32| {
                let mut sample = template["samples"][0].clone();
                sample["late_us"] = (n * factor).into();
                sample["line_us"] = 5000.into();
                sample
            };
            let mut block = template.clone();
            block["samples"] = (first..=1000).step_by(10).map(sample).collect();
            format!("{block}\n")
        };
        dir.write(&format!("{folder}/jitter.json"), dir.read("jitter-1/jitter.json"));
        dir.write(&format!("{folder}/blocks.jsonl"), (1..=10).map(block).collect::<String>());
    }
    assert_eq!(dir.fdlab("diff old old --json").json()["regressions"], 0);
    let result = dir.run(FDLAB, "diff old new --json").json();
    let changes = result["changes"].as_array().unwrap().iter();
    let worse: Vec<_> = changes.filter(|change| change["finding"] == "regression").collect();
    let measures: Vec<_> = worse.iter().map(|change| &change["measure"]).collect();
    assert_eq!(measures, ["p50 lateness", "p90 lateness", "p99 lateness"]);
    assert!(worse.iter().all(|change| change["change_percent"] == 100), "{result}");
}
