//! Trials and sweeps, with real processes.

use crate::support::{Dir, FDLAB, KVNODE, csv, read_log, wait_until};
use serde_json::Value;
use std::fs;
use std::path::{Path, PathBuf};

const QUICK: &str = "--hb_interval_ms 50 --hb_timeout_ms 800 --warmup_ms 100";
const SWEEP: &str = "sweep --intervals 20,50 --timeouts 800 --trials 2 --warmup_ms 100";

fn inject(dir: &Dir, flags: &str) -> Value {
    dir.run(FDLAB, &format!("inject --json {QUICK} {flags}")).json()
}

fn folders(dir: &Dir, name: &str) -> Vec<PathBuf> {
    let mut all: Vec<_> = fs::read_dir(dir.path(name))
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    all.sort();
    all
}

/// Processes whose working folder is this one.
fn processes(dir: &Dir) -> usize {
    let here = fs::canonicalize(dir.path("")).unwrap();
    fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter(|entry| fs::read_link(entry.path().join("cwd")).is_ok_and(|cwd| cwd == here))
        .count()
}

#[test]
fn a_trial_s_latency_is_the_difference_of_its_logs_and_is_never_overwritten() {
    let dir = Dir::new();
    let result = inject(&dir, "--out t");
    let time = |log: &str, event: &str| {
        read_log(&dir.path(log)).iter().find(|line| line["event"] == event).unwrap()["ts_ms"]
            .as_i64()
            .unwrap()
    };
    assert_eq!(result["outcome"], "detected");
    assert_eq!(
        result["detection_latency_ms"],
        time("t/A.jsonl", "declared_dead") - time("t/injector.jsonl", "kill_b")
    );
    assert_eq!(folders(&dir, "t").len(), 3);
    dir.run(FDLAB, "inject --out t").assert_refused(1, "already holds");
}

#[test]
fn each_fault_has_its_outcome() {
    let cases = [
        ("--fault stop", "detected"),
        ("--fault blackhole --delay_ms 5", "detected"),
        ("--wait_ms 20", "undetected"),
        ("--fault none --observe_ms 200", "survived"),
        ("--fault pause:2000 --observe_ms 2100", "false_positive"),
        ("--fault pause_observer:1500 --observe_ms 2000 --node_args --pause_guard", "survived"),
        // B lives, though no ack comes in time.
        ("--delay_ms 5000", "false_positive"),
        ("--node_bin /bin/false", "invalid"),
    ];
    std::thread::scope(|scope| {
        for (flags, outcome) in cases {
            scope.spawn(move || {
                let result = inject(&Dir::new(), flags);
                assert_eq!(result["outcome"], outcome, "{flags}: {}", result["reason"]);
            });
        }
    });
}

#[test]
fn the_fault_waits_for_the_first_ack_of_a_detector_that_listens_long_before_it_pings() {
    let dir = Dir::new();
    // A stand-in opens the detector's port.
    dir.script(
        "slow",
        r#"case "$*" in *--role\ detector*) ;; *) exec "$@";; esac
        "$@" --role monitored --log_path /dev/null &
        sleep 0.7; exec "$@" --port 0"#,
    );
    let result = inject(&dir, "--wrap ./slow --hb_timeout_ms 3000");
    assert_eq!(result["outcome"], "detected", "{}", result["reason"]);
}

#[test]
fn the_signal_reaches_a_node_under_a_wrapper_that_forks() {
    let dir = Dir::new();
    dir.script("wrapper", "\"$@\" & wait");
    assert_eq!(inject(&dir, "--wrap ./wrapper --load 1")["outcome"], "detected");
    wait_until("no process to be left", || processes(&dir) == 0);
}

#[test]
fn a_b_that_outlives_the_kill_makes_the_trial_invalid() {
    let dir = Dir::new();
    dir.script(
        "restarter",
        &format!("case \"$*\" in *monitored*) {KVNODE} \"$@\";; esac; exec {KVNODE} \"$@\""),
    );
    let result = inject(&dir, "--node_bin restarter --wait_ms 1500");
    assert_eq!([&result["outcome"], &result["reason"]], ["invalid", "B outlived the kill"]);
}

#[test]
fn a_sweep_resumes_refuses_other_settings_and_its_shards_add_up() {
    let dir = Dir::new();
    assert!(dir.fdlab(&format!("{SWEEP} --shard 1/2")).stderr.contains("2 of the 4 trials"));
    let first = folders(&dir, "results/runs");
    let kept = fs::read(first[0].join("injector.jsonl")).unwrap();
    // As an interruption leaves it.
    let cut = fs::read_to_string(first[1].join("injector.jsonl")).unwrap();
    fs::write(first[1].join("injector.jsonl"), cut.lines().next().unwrap()).unwrap();

    assert!(dir.fdlab(SWEEP).stderr.contains("3 of 4"));
    assert_eq!((first.len(), fs::read(first[0].join("injector.jsonl")).unwrap()), (2, kept));
    let cells = csv(&dir.read("results/heatmap.csv"));
    assert_eq!(
        cells.iter().map(|cell| (&*cell["n_trials"], &*cell["model_ms"])).collect::<Vec<_>>(),
        [("2", "795"), ("2", "780")]
    );

    // The heatmap, the scatter plot and three timelines.
    assert_eq!(dir.read("results/report.html").matches("<svg").count(), 5);
    dir.run(FDLAB, &format!("{SWEEP} --node_args --recover")).assert_refused(1, "node_args was");
}

/// Where in the ping cycle B was killed, from 0 to 1, by the raw stamps of the kill and the pings.
fn kill_phase(run: &Path, interval_ms: f64) -> f64 {
    let stamps = |log: &str, event: &str| -> Vec<f64> {
        let lines = read_log(&run.join(log));
        let wanted = lines.iter().filter(|line| line["event"] == event);
        wanted.map(|line| line["extra"]["mono_us"].as_f64().unwrap()).collect()
    };
    let killed_us = stamps("injector.jsonl", "kill_b")[0];
    let pings_us = stamps("A.jsonl", "hb_ping_sent");
    let last_ping_us = pings_us.into_iter().rfind(|&us| us <= killed_us).unwrap();
    (killed_us - last_ping_us) / 1000.0 / interval_ms
}

#[test]
fn a_sweep_s_kills_land_in_the_middles_of_equal_parts_of_the_ping_cycle() {
    let sweep = "sweep --intervals 500 --timeouts 1500 --trials 4 --jobs 4 --warmup_ms 600";
    let middles = [0.125, 0.375, 0.625, 0.875];
    // A busy machine can delay a ping or a kill, so a miss is tried again. Kills at random phases
    // would all come this near in one sweep of 625.
    let mut missed = Vec::new();
    for _ in 0..4 {
        let dir = Dir::new();
        dir.fdlab(sweep);
        let runs = folders(&dir, "results/runs");
        let phases: Vec<_> = runs.iter().map(|run| kill_phase(run, 500.0)).collect();
        let trials = csv(&dir.read("results/trials.csv"));
        assert_eq!([phases.len(), trials.len()], [4, 4]);
        if phases.iter().zip(middles).all(|(phase, middle)| (phase - middle).abs() < 0.1) {
            for (trial, phase) in trials.iter().zip(phases) {
                let reported: f64 = trial["kill_phase"].parse().unwrap();
                assert!((reported - phase).abs() < 1e-3, "{reported} is reported for {phase}");
            }
            return;
        }
        missed.push(phases);
    }
    panic!("the kills landed at {missed:?}, never near {middles:?}");
}

#[test]
fn a_sweep_gives_up_on_a_program_that_never_starts_and_notices_when_it_changes() {
    let dir = Dir::new();
    let sweep = format!("{SWEEP} --trials 50 --jobs 1 --node_bin node");
    dir.script("node", "echo no such flag; exit 2");
    dir.run(FDLAB, &sweep).assert_refused(1, "no such flag");
    assert_eq!(folders(&dir, "results/runs").len(), 5);
    dir.script("node", &format!("exec {KVNODE} \"$@\""));
    dir.run(FDLAB, &sweep).assert_refused(1, "the program has changed");
}

#[test]
fn no_child_outlives_a_sweep_that_is_killed() {
    let dir = Dir::new();
    dir.script("wrapper", "\"$@\" & wait");
    let mut sweep = dir
        .command(FDLAB, &format!("{SWEEP} --warmup_ms 60000 --wrap ./wrapper"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    wait_until("a detector", || {
        folders(&dir, "results/runs").iter().any(|run| run.join("A.jsonl").exists())
    });
    assert!(processes(&dir) > 4);
    sweep.kill().and_then(|()| sweep.wait()).unwrap();
    wait_until("no process to be left", || processes(&dir) == 0);
}

#[test]
fn a_short_warm_up_still_waits_for_a_node_that_starts_slowly() {
    let dir = Dir::new();
    dir.script(
        "slow",
        &format!("case \"$*\" in *detector*) sleep 0.3; esac; exec {KVNODE} \"$@\""),
    );
    let ran = dir.fdlab("inject --node_bin ./slow --warmup_ms 0 --hb_timeout_ms 1000");
    assert!(ran.stdout.starts_with("detected"), "{}", ran.stdout);
}
