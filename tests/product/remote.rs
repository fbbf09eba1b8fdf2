//! B on another host, which here is another shell on loopback.

use crate::support::{Dir, FDLAB, KVNODE, csv, read_log, wait_for, wait_until};
use serde_json::{Value, json};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

const INJECT: &str =
    "inject --json --hb_timeout_ms 800 --warmup_ms 200 --addr_b 127.0.0.2 --out trial";

/// Like ssh, it greets, joins its arguments for a shell, and is not the parent that dies with fdlab.
fn fake_ssh(dir: &Dir) {
    dir.script("ssh", "echo 'Welcome {friend}'; shift; setsid -w sh -c \"$*\"; exit");
}

fn is_running(pid: &Value) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn event(dir: &Dir, log: &str, name: &str) -> Option<Value> {
    read_log(&dir.path(log)).into_iter().find(|line| line["event"] == name)
}

#[test]
fn a_trial_runs_b_through_a_shell_and_its_arguments_stay_text() {
    let dir = Dir::new();
    fake_ssh(&dir);
    let run_id = "it's $(touch hit); \"a\" *";
    let mut command = dir.command(FDLAB, &format!("{INJECT} --via_b ./ssh~host-b"));
    let output = command.args(["--run_id", run_id]).output().unwrap();
    let trial: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(trial["outcome"], "detected");
    let start = event(&dir, "trial/B.jsonl", "node_start").unwrap();
    assert_eq!([&start["run_id"], &start["extra"]["bind"]], [run_id, "127.0.0.2"]);
    assert!(!dir.path("hit").exists() && !is_running(&start["extra"]["pid"]));
    // Both shells share one clock, so the true offset is 0.
    let [offset_ms, error_us] =
        ["clock_offset_ms", "clock_error_us"].map(|key| trial[key].as_f64().unwrap());
    assert!(offset_ms.abs() * 1000.0 <= error_us + 20.0, "{trial}");
}

#[test]
fn a_sweep_stops_a_remote_b_of_any_program_and_keeps_apart_from_a_local_one() {
    let dir = Dir::new();
    fake_ssh(&dir);
    let sweep = format!(
        "sweep --intervals 50 --timeouts 800 --trials 2 --warmup_ms 100 --fault stop --node_bin {KVNODE}"
    );
    let ran = dir.fdlab(&format!("{sweep} --via_b ./ssh~host-b --addr_b 127.0.0.1"));
    assert!(
        ran.stdout.contains("found 2 of 2") && ran.stdout.contains("That is corrected"),
        "{}",
        ran.stdout
    );
    assert!(csv(&dir.read("results/trials.csv"))[0]["setup"].contains("B through ./ssh host-b"));
    dir.run(FDLAB, &sweep).assert_refused(1, "via_b was");
}

#[test]
fn a_way_to_b_that_does_not_work_is_one_clear_error() {
    let dir = Dir::new();
    dir.script("ssh", "echo 'Permission denied (publickey).' >&2; exit 255");
    for (flags, code, cause) in [
        ("--via_b ./ssh", 1, "Permission denied (publickey)"),
        ("--via_b env --fdlab_b /absent/fdlab", 1, "/absent/fdlab"),
        ("", 2, "without --via_b"),
    ] {
        dir.run(FDLAB, &format!("{INJECT} {flags}")).assert_refused(code, cause);
        assert!(!dir.path("trial").exists());
    }
    dir.run(FDLAB, "inject --via_b env").assert_refused(2, "needs --addr_b");
    dir.run(FDLAB, &format!("{INJECT} --via_b env --node_bin {KVNODE}"))
        .assert_refused(1, "cannot be reached at 127.0.0.2");
}

#[test]
fn a_stopped_b_ends_when_fdlab_is_killed() {
    let dir = Dir::new();
    fake_ssh(&dir);
    let line = format!("{INJECT} --via_b ./ssh~host-b --fault stop --hb_timeout_ms 600000");
    let mut fdlab = dir.command(FDLAB, &line).spawn().unwrap();
    let pid =
        wait_for("the fault", || event(&dir, "trial/injector.jsonl", "stop_b"))["extra"]["pid"]
            .take();
    assert!(is_running(&pid));
    fdlab.kill().unwrap();
    fdlab.wait().unwrap();
    wait_until("B to end", || !is_running(&pid));
}

#[test]
fn the_agent_ends_b_when_the_link_falls_silent_without_closing() {
    let dir = Dir::new();
    let mut agent =
        dir.command(FDLAB, "__agent").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let order = json!({ "wrap": [], "program": [], "flags": ["--role", "monitored"], "extra": [], "run_id": "r", "address": "127.0.0.1" });
    let mut link = agent.stdin.take().unwrap();
    writeln!(link, "{}", json!({ "start": order })).unwrap();
    let mut answers = BufReader::new(agent.stdout.take().unwrap()).lines();
    let started: Value = serde_json::from_str(&answers.nth(1).unwrap().unwrap()).unwrap();
    assert!(is_running(&started["started"]["pid"]), "{started}");
    assert!(wait_for("the agent to end", || agent.try_wait().unwrap()).success());
    assert!(!is_running(&started["started"]["pid"]));
    assert_eq!(fs::read_dir(dir.path("")).unwrap().count(), 0);
}

#[test]
#[ignore = "needs the privilege to make namespaces"]
fn privileged_mount_a_clock_that_is_an_hour_ahead_is_corrected() {
    let dir = Dir::new();
    let via = "unshare~--time~--fork~--monotonic~3600";
    if dir.run("unshare", "--time true").code != 0 {
        return println!("this kernel has no time namespaces");
    }
    let trial = dir.fdlab(&format!("{INJECT} --via_b {via} --phase 0.5")).json();
    let mono_us = |log, name| event(&dir, log, name).unwrap()["extra"]["mono_us"].as_f64().unwrap();
    assert!(
        mono_us("trial/B.jsonl", "node_start") - mono_us("trial/A.jsonl", "node_start") > 3500e6
    );
    // B died after its last ack was asked for, and before the next would have come.
    let silent_ms = (mono_us("trial/A.jsonl", "declared_dead")
        - mono_us("trial/injector.jsonl", "kill_b"))
        / 1000.0;
    assert!(trial["outcome"] == "detected" && (600.0..1600.0).contains(&silent_ms), "{trial}");
}

#[test]
fn a_trial_whose_agent_is_lost_is_done_again() {
    let dir = Dir::new();
    // While `down` exists, the shell gets the line that starts the agent, and then nothing.
    dir.script("ssh", "[ -e down ] && { head -n 1 | sh; exit; }; exec sh");
    dir.write("down", "");
    let sweep = "sweep --intervals 50 --timeouts 800 --trials 1 --warmup_ms 100 --via_b ./ssh --addr_b 127.0.0.1";
    dir.run(FDLAB, sweep).assert_refused(1, "B's host was lost");
    fs::remove_file(dir.path("down")).unwrap();
    assert!(dir.fdlab(sweep).stdout.contains("found 1 of 1"));
}
