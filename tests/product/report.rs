//! What a sweep's report says and draws, for trials whose figures are known.

use crate::made_runs::{MadeRun, write_cell};
use crate::support::{Dir, FDLAB, csv};
use serde_json::json;

fn healthy(dir: &Dir) {
    write_cell(dir, "in", |last_ping_ms| MadeRun::late_by(5.0, last_ping_ms));
}

#[test]
fn a_report_opens_with_its_finding_and_a_median_has_its_interval() {
    let dir = Dir::new();
    healthy(&dir);
    let ran = dir.fdlab("aggregate in --strict");
    let finding = "The detector found 10 of 10 faults. The median latency is 355 ms";
    assert!(ran.stdout.starts_with(finding), "{}", ran.stdout);
    assert!(!ran.stdout.contains("_ms"), "{}", ran.stdout);

    // The phases explain all of the spread, so what is left is one and a half trials on each side.
    let columns = ["median_low_95_ms", "median_high_95_ms", "p90_detection_ms"];
    let cell = &csv(&dir.read("in/heatmap.csv"))[0];
    assert_eq!(columns.map(|column| &cell[column]), ["340", "370", "391"]);
    let cell = &dir.fdlab("aggregate in --json").json()["cells"][0];
    assert_eq!(columns.map(|column| &cell[column]), [340, 370, 391]);
    for file in ["report.html", "tables/medians.md", "tables/medians.tex"] {
        assert!(dir.read(&format!("in/{file}")).contains("340.0 to 370.0"), "{file}");
    }
}

#[test]
fn a_plain_plot_keeps_its_axes_and_loses_its_title() {
    let dir = Dir::new();
    healthy(&dir);
    dir.fdlab("aggregate in --out titled");
    dir.fdlab("aggregate in --out plain --plain");
    for plot in ["heatmap", "scatter", "oddest-1"] {
        let [titled, plain] = ["titled", "plain"].map(|out| dir.read(&format!("{out}/{plot}.svg")));
        let title = titled.split_once("<title>").unwrap().1.split_once("</title>").unwrap().0;
        // It is there as a tooltip and as a heading. An axis may have the same words.
        assert_eq!(plain.matches(title).count() + 2, titled.matches(title).count(), "{plot}");
        assert!(plain.contains("(ms)"), "{plot}");
    }
}

#[test]
fn logs_from_two_hosts_whose_clocks_differ_draw_a_warning() {
    let dir = Dir::new();
    // The detector's clock is 150 ms ahead, so its last acks seem to come 55 to 145 ms after the kill.
    write_cell(&dir, "in", |ms| MadeRun::late_by(5.0, ms - 150.0));
    let said = dir.fdlab("aggregate in").stderr;
    assert!(said.contains("typically 100 ms too late") && said.contains("--via_b"), "{said}");
}

#[test]
fn doubtful_results_draw_a_warning_with_the_likely_cause() {
    type Run = fn(f64) -> MadeRun;
    let cases: [(Run, &str); 4] = [
        (
            |ms| MadeRun { latency_ms: Some(3.0), ..MadeRun::late_by(0.0, ms) },
            "declares when the connection closes",
        ),
        (|ms| MadeRun::late_by(200.0, ms), "checks less often"),
        (|ms| MadeRun { latency_ms: None, ..MadeRun::late_by(0.0, ms) }, "nothing was detected"),
        (|ms| MadeRun::late_by(5.0, 2.0 + ms / 50.0), "the same phase"),
    ];
    for (run, cause) in cases {
        let dir = Dir::new();
        write_cell(&dir, "in", run);
        let warnings = dir.fdlab("aggregate in").stderr;
        assert!(warnings.contains(cause), "{cause}: {warnings}");
        dir.run(FDLAB, "aggregate in --strict").assert_refused(1, "--strict");
    }
}

#[test]
fn a_node_that_ignores_its_timeout_is_called_that() {
    let dir = Dir::new();
    for timeout_ms in [400, 800] {
        write_cell(&dir, "in", |ms| MadeRun { timeout_ms, ..MadeRun::late_by(5.0, ms) });
    }
    assert!(dir.fdlab("aggregate in").stderr.contains("likely ignores --hb_timeout_ms"));
}

#[test]
fn a_timeline_has_each_moment_of_its_trial() {
    let dir = Dir::new();
    MadeRun::late_by(7.0, 25.0).write(&dir, "in", 1);
    let log = "in/fd_run_100_400_1/A.jsonl";
    let stall = json!({
        "event": "observer_stalled", "run_id": "fd_run_100_400_1", "ts_ms": 1_700_000_002_200u64,
        "extra": { "stalled_us": 80_000 },
    });
    dir.write(log, format!("{}{stall}\n", dir.read(log)));
    let shown = dir.fdlab("show in/fd_run_100_400_1 --json").json();
    assert_eq!(shown["pings_ms"], json!([-225.0, -125.0, -25.0]));
    assert_eq!(shown["acks_ms"], shown["pings_ms"]);
    assert_eq!(shown["stalls_ms"], json!([[120.0, 200.0]]));
    assert_eq!([&shown["deadline_ms"], &shown["verdict_ms"]], [375.0, 382.0]);
    assert_eq!(shown["findings"][0], "Detected 382 ms after the fault (kill).");
    assert!(dir.read("results-timeline/timeline.svg").contains("eadline"));

    MadeRun::late_by(7.0, 75.0).write(&dir, "in", 2);
    dir.run(FDLAB, "show in").assert_refused(2, "--run_id");
    assert_eq!(dir.fdlab("show in --run_id fd_run_100_400_2 --json").json()["verdict_ms"], 332.0);
    dir.run(FDLAB, "show absent").assert_refused(1, "absent");
}

#[test]
fn the_oddest_trial_is_the_one_that_its_phase_does_not_explain() {
    let dir = Dir::new();
    // Its latency lies in the middle of the others'.
    write_cell(&dir, "in", |ms| MadeRun::late_by(if ms == 85.0 { 40.0 } else { 5.0 }, ms));
    dir.fdlab("aggregate in --out out");
    assert!(dir.read("out/oddest-1.svg").contains("fd_run_100_400_8"));
}
