//! `fdlab limit`, on pairs whose gaps are known beforehand.

use crate::support::{Dir, FDLAB, KVNODE, csv};
use serde_json::json;
use std::collections::HashMap;

const QUICK: &str = "limit --load 0 --intervals 2.5 --duration_s 3";

fn figure(row: &HashMap<String, String>, column: &str) -> f64 {
    row[column].parse().unwrap_or_else(|_| panic!("no {column} in {row:?}"))
}

/// A variant in which the node of this role stands still for 900 ms, once it has run for a second.
fn write_stalling(dir: &Dir, role: &str) {
    let stall = "(sleep 1; kill -STOP $$; sleep 0.9; kill -CONT $$) >/dev/null 2>&1 &";
    dir.script(role, &format!("case \"$*\" in *{role}*) {stall} esac\nexec {KVNODE} \"$@\""));
}

#[test]
fn a_known_stall_is_found_and_put_down_to_the_right_node() {
    let dir = Dir::new();
    ["detector", "monitored"].iter().for_each(|role| write_stalling(&dir, role));
    let ran = dir.fdlab(&format!("{QUICK} --variant a=./detector --variant b=./monitored"));
    assert!(ran.stdout.contains("the shortest safe timeout is"), "{}", ran.stdout);
    let rows = csv(&dir.read("results-limit/limit.csv"));
    assert_eq!(rows.len(), 2);
    for row in &rows {
        let longest_ms = figure(row, "longest_gap_ms");
        assert!((890.0..2500.0).contains(&longest_ms), "{row:?}");
        assert!(figure(row, "safe_timeout_ms") > longest_ms && row["hb_interval_ms"] == "2.5");
        assert!(figure(row, "live_timeout_ms") > 890.0);
    }
    let latest = csv(&dir.read("results-limit/latest.csv"));
    let of_b = latest.iter().find(|row| row["variant"] == "b").unwrap();
    assert!(figure(of_b, "ack_late_us") > figure(of_b, "ping_late_us"), "{of_b:?}");
    assert!(dir.read("results-limit/false_deaths.svg").contains("False deaths an hour"));
}

#[test]
fn a_timeout_that_is_shorter_than_a_stall_makes_a_false_death() {
    let dir = Dir::new();
    write_stalling(&dir, "monitored");
    dir.fdlab(&format!("{QUICK} --variant b=./monitored --hb_timeout_ms 700"));
    let row = &csv(&dir.read("results-limit/limit.csv"))[0];
    assert!(
        figure(row, "false_deaths") >= 1.0 && figure(row, "safe_timeout_ms") > 890.0,
        "{row:?}"
    );
    dir.run(FDLAB, "limit --intervals 1,5 --hb_timeout_ms 3").assert_refused(2, "must be longer");
    dir.run(FDLAB, "limit --intervals 0.05").assert_refused(2, "--intervals");
}

#[test]
fn stored_gaps_give_the_figures_and_sentences_that_they_should() {
    let dir = Dir::new();
    dir.fdlab("limit --load 0 --duration_s 1 --variant x=builtin --out made");
    let run =
        std::fs::read_dir(dir.path("made/runs")).unwrap().next().unwrap().unwrap().file_name();
    let file = |name: &str| format!("made/runs/{}/{name}.json", run.display());
    let mut stored: serde_json::Value = serde_json::from_str(&dir.read(&file("gaps"))).unwrap();
    let usage = |percent: f64| json!([{ "cpu_percent": percent, "rss_kib": 1 }]);
    let long_gap =
        json!({ "due_us": 77, "late_us": 1540, "ping_late_us": 40, "pid": 9, "cause": "waited" });
    let mut block = stored["block"].take();
    for (key, value) in [
        ("observed_us", json!(30e6)),
        ("longest_gap_us", json!(2540)),
        ("past_interval_us", json!({ "0": 9000, "100": 900, "500": 99, "1540": 1 })),
        ("ping_late_us", json!({ "5": 9900, "40": 100 })),
        ("round_trip_us", json!({ "20": 9000, "60": 1000 })),
        ("longest", json!([long_gap])),
        ("detector_usage", usage(12.0)),
        ("monitored_usage", usage(8.0)),
    ] {
        block[key] = value;
    }
    stored["block"] = block.clone();
    dir.write(&file("gaps"), stored.to_string());
    for (key, value) in
        [("timeout_ms", json!(2.6)), ("observed_us", json!(6e6)), ("longest", json!([]))]
    {
        block[key] = value;
    }
    dir.write(&file("live"), json!([block]).to_string());

    let said = dir.fdlab("aggregate made --out o").stdout;
    assert!(said.contains("the shortest safe timeout is 2.6 ms for x."), "{said}");
    // No event in 36 s: -ln(0.05) in a hundredth of an hour.
    assert!(
        said.contains("A live run confirmed it") && said.contains("fewer than 300 false"),
        "{said}"
    );
    let row = &csv(&dir.read("o/limit.csv"))[0];
    for (column, expected) in [
        ("longest_gap_ms", 2.54),
        ("safe_timeout_ms", 2.6),
        ("gaps", 10_000.0),
        ("gap_p50_ms", 1.0),
        ("gap_p99_ms", 1.1),
        ("past_interval_p999_us", 500.0),
        ("ping_late_p99_us", 5.0),
        ("round_trip_p99_us", 60.0),
        ("detector_cpu_percent", 12.0),
        ("monitored_cpu_percent", 8.0),
    ] {
        assert_eq!(figure(row, column), expected, "{column}");
    }
    let late = &csv(&dir.read("o/latest.csv"))[0];
    let columns = ["cause", "due_mono_us", "pid", "ack_late_us"];
    assert_eq!(columns.map(|column| &late[column]), ["waited", "77", "9", "1500"]);
}

#[test]
fn a_node_whose_own_timer_is_late_is_told_so_by_jitter_and_by_show() {
    let dir = Dir::new();
    // So late that no wait for a core can be half of it.
    dir.script("slow", &format!("exec {KVNODE} \"$@\" --hb_timeout_ms 1800"));
    let timing = "--hb_interval_ms 20 --hb_timeout_ms 300";
    dir.fdlab(&format!("jitter {timing} --load 0 --sched normal --samples 2 --variant x=./slow"));
    let late = &csv(&dir.read("results-jitter/latest.csv"))[0];
    assert!(late["cause"] == "timer" && figure(late, "pid") > 0.0, "{late:?}");

    // A check a second, so a verdict may wait long for a check that itself wakes on time.
    dir.script("lazy", &format!("exec {KVNODE} \"$@\" --check_interval_ms 1000"));
    let waits_long = (0..20).find_map(|trial| {
        dir.fdlab(&format!("inject {timing} --warmup_ms 300 --node_bin ./lazy --out t{trial}"));
        let shown = dir.fdlab(&format!("show t{trial} --json")).json();
        (shown["verdict_ms"].as_f64()? - shown["deadline_ms"].as_f64()? > 400.0).then_some(shown)
    });
    assert_eq!(waits_long.unwrap()["late_cause"], "timer");
}
