//! Crash evidence as `fdlab` runs it, models it, reports it and replays it.

use crate::support::{Dir, FDLAB, csv};
use serde_json::json;

const EVIDENCE: &str = "--node_args --crash_evidence";

#[test]
fn a_kill_is_declared_on_evidence_through_a_proxy_too_and_silence_takes_the_timeout() {
    let cases = [
        ("--hb_timeout_ms 60000", "refused", 0, 0.0),
        ("--hb_timeout_ms 60000 --delay_ms 40", "refused", 120, 120.0),
        ("--hb_timeout_ms 800 --fault stop", "timeout", 780, 400.0),
        ("--hb_timeout_ms 800 --fault blackhole", "timeout", 780, 400.0),
    ];
    std::thread::scope(|scope| {
        for (flags, cause, model_ms, least_ms) in cases {
            scope.spawn(move || {
                let line =
                    format!("inject --json --hb_interval_ms 50 --warmup_ms 300 {EVIDENCE} {flags}");
                let trial = Dir::new().fdlab(&line).json();
                assert_eq!([&trial["outcome"], &trial["cause"]], ["detected", cause], "{trial}");
                assert_eq!(trial["model_ms"], model_ms, "{trial}");
                assert_eq!(trial["overshoot_us"].is_number(), cause == "timeout", "{trial}");
                assert!(
                    trial["detection_latency_us"].as_f64() >= Some(1000.0 * least_ms),
                    "{trial}"
                );
            });
        }
    });
}

#[test]
fn runs_with_and_without_crash_evidence_stay_apart_and_are_plotted_together() {
    let dir = Dir::new();
    let sweep = "sweep --intervals 50 --timeouts 800 --trials 2 --warmup_ms 200";
    dir.fdlab(&format!("{sweep} --out all/plain"));
    dir.fdlab(&format!("{sweep} --out all/evidence {EVIDENCE}"));
    // Only the nodes' own logs can tell the two apart now.
    for run in std::fs::read_dir(dir.path("all/evidence/runs")).unwrap() {
        let log = run.unwrap().path().join("injector.jsonl");
        let text = std::fs::read_to_string(&log).unwrap();
        std::fs::write(log, text.replace("--crash_evidence", "")).unwrap();
    }
    dir.fdlab("aggregate all");
    assert!(dir.read("all/report.html").contains("Cause of the verdicts: refused."));
    let row = |cell: &std::collections::HashMap<_, String>| {
        format!("{} {} {}", cell["cause"], cell["n_trials"], cell["model_ms"])
    };
    let mut cells: Vec<_> = csv(&dir.read("all/heatmap.csv")).iter().map(row).collect();
    cells.sort();
    assert_eq!(cells, ["refused 2 0", "timeout 2 780"]);
    assert!(dir.read("all/setups.svg").contains(">tick mode, crash evidence<"));
}

#[test]
fn a_crash_declared_within_the_millisecond_counts_and_one_that_took_the_timeout_is_pointed_out() {
    let dir = Dir::new();
    let line = |run: &str, event: &str, ms: u64, extra| {
        let run_id = format!("fd_run_100_400_{run}");
        json!({ "event": event, "run_id": run_id, "ts_ms": 1_700_000_000_000 + ms, "extra": extra })
    };
    let mut summary = line("1", "declared_dead", 0, json!({ "cause": "refused" }));
    summary["detection_latency_ms"] = 0.into();
    dir.write("in/1/injector.jsonl", format!("{}\n{summary}\n", line("1", "kill_b", 0, json!({}))));
    dir.write("in/2/injector.jsonl", line("2", "kill_b", 0, json!({})).to_string());
    let start = line("2", "node_start", 0, json!({ "crash_evidence": true }));
    let death = line("2", "declared_dead", 350, json!({ "cause": "timeout" }));
    dir.write("in/2/A.jsonl", format!("{start}\n{death}\n"));
    let ran = dir.fdlab("aggregate in --json");
    let cell = &ran.json()["cells"][0];
    assert_eq!([&cell["n_trials"], &cell["min_detection_ms"]], [2, 0]);
    assert_eq!(cell["cause"], "1 timeout, 1 refused");
    assert!(ran.stderr.contains("1 kills took the timeout"), "{}", ran.stderr);
}

#[test]
fn a_comparison_and_the_checklist_do_not_take_a_crash_verdict_for_an_early_one() {
    let dir = Dir::new();
    let timing = "--hb_interval_ms 50 --hb_timeout_ms 1500";
    let variants = "--variant plain=builtin --variant evidence=builtin~--crash_evidence";
    let result =
        dir.fdlab(&format!("compare --json --trials 1 --warmup_ms 200 {timing} {variants}")).json();
    let evidence = &result["variants"][1];
    assert_eq!([&result["variants"][0]["cause"], &evidence["cause"]], ["timeout", "refused"]);
    assert!(
        evidence["mean_latency_ms"].is_number() && evidence["phase_ms"].is_null(),
        "{evidence}"
    );
    let checks = dir.run(FDLAB, &format!("check --json {timing} {EVIDENCE}")).json();
    assert_eq!(checks["checks"][2]["result"], "pass", "{checks}");
}

#[test]
fn replay_takes_a_crash_for_a_true_death_however_soon_the_peer_is_back() {
    let dir = Dir::new();
    let line = |event: &str, ms: u64, extra| {
        let line = json!({ "ts_ms": ms, "hb_interval_ms": 100, "hb_timeout_ms": 400, "event": event, "extra": extra });
        format!("{line}\n")
    };
    let acks_then = |from_ms: u64, cause: &str, after_ms: u64| {
        let acks: String =
            (0..30).map(|n| line("hb_ack_recv", from_ms + 100 * n, json!({}))).collect();
        acks + &line("declared_dead", from_ms + 2900 + after_ms, json!({ "cause": cause }))
    };
    let log = [
        (0, "refused", 5),
        (9000, "replaced", 50),
        (12_100, "timeout", 400),
        (16_000, "refused", 5),
    ];
    dir.write(
        "A.jsonl",
        log.map(|(from_ms, cause, after_ms)| acks_then(from_ms, cause, after_ms)).concat(),
    );
    let found = dir.fdlab("replay A.jsonl --json").json();
    let figures = ["mistakes", "mean_mistake_ms", "deaths", "logged_deaths", "logged_crashes"];
    assert_eq!(figures.map(|name| &found[name]), [1, 600, 4, 4, 3]);
    let warnings = dir.fdlab("advise A.jsonl --max_false_per_day 1").stderr;
    assert!(
        warnings.contains("crash evidence") && !warnings.contains("ends in a death"),
        "{warnings}"
    );
}
