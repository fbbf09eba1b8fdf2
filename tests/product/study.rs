//! A sweep over time: changed programs, more trials, and Ctrl-C.

use crate::support::{Dir, FDLAB, KVNODE, csv, wait_until};
use kvnode_support::os::process;
use nix::sys::signal::Signal;
use std::fs::{self, File};
use std::process::Stdio;

const SWEEP: &str = "sweep --intervals 50 --timeouts 800 --trials 2 --warmup_ms 100";

fn column(dir: &Dir, file: &str, name: &str) -> Vec<String> {
    csv(&dir.read(file)).iter().map(|row| row[name].clone()).collect()
}

/// The path of each run's injector log, in order.
fn injector_logs(dir: &Dir) -> Vec<String> {
    let runs = fs::read_dir(dir.path("results/runs")).into_iter().flatten().flatten();
    let path =
        |run: fs::DirEntry| format!("results/runs/{}/injector.jsonl", run.file_name().display());
    let mut all: Vec<_> = runs.map(path).collect();
    all.sort();
    all
}

#[test]
fn two_builds_of_one_program_are_never_pooled() {
    let dir = Dir::new();
    for out in ["first", "again", "changed"] {
        let change = if out == "changed" { "true" } else { "" };
        dir.script("node", &format!("{change}\nexec {KVNODE} \"$@\""));
        dir.fdlab(&format!("{SWEEP} --node_bin ./node --out {out}"));
    }
    assert!(dir.fdlab("aggregate first again changed --out all").stderr.contains("kept apart"));
    assert_eq!(column(&dir, "all/heatmap.csv", "n_trials"), ["4", "2"]);
    let setups = column(&dir, "all/heatmap.csv", "setup");
    assert!(setups[0] != setups[1] && setups[0].contains("build "), "{setups:?}");
}

#[test]
fn a_wrapper_that_lengthens_the_timeout_is_another_build_in_the_same_cell() {
    let dir = Dir::new();
    let sweep = format!("{SWEEP} --wrap ./wrap");
    dir.script("wrap", "exec \"$@\"");
    dir.fdlab(&format!("{sweep} --out both/old"));
    dir.script("wrap", "case $2 in node) exec \"$@\" --hb_timeout_ms 1000;; esac; exec \"$@\"");
    let said = dir.fdlab(&format!("{sweep} --out both/new")).stderr;
    assert!(said.contains("timeout 800 ms, but logs 50 and 1000"), "{said}");
    assert!(dir.fdlab("aggregate both").stderr.contains("kept apart"));
    let diff = dir.fdlab("diff both/old both/new --json").json();
    assert_eq!(diff["changes"][0]["cell"], "interval 50, timeout 800");
}

#[test]
fn a_sweep_of_the_release_is_extended_and_says_that_the_node_has_changed() {
    let dir = Dir::new();
    dir.fdlab(SWEEP);
    // The release recorded no build.
    for log in injector_logs(&dir) {
        dir.write(&log, dir.read(&log).replace("\"build\":", "\"unknown\":"));
    }
    assert!(dir.fdlab(&format!("{SWEEP} --trials 3")).stderr.contains("another build"));
    assert_eq!(column(&dir, "results/heatmap.csv", "n_trials"), ["2", "1"]);
    assert!(dir.fdlab("diff results results").stderr.contains("left out for a later build"));
}

#[test]
fn an_extension_keeps_what_is_done_and_refuses_to_shrink() {
    let dir = Dir::new();
    dir.fdlab(SWEEP);
    let logs = injector_logs(&dir);
    let read = || logs.iter().map(|log| dir.read(log)).collect::<Vec<_>>();
    let before = read();
    let ran = dir.fdlab(&format!("{SWEEP} --trials 3 --intervals 20,50 --timeouts 800,900"));
    assert!(ran.stderr.contains("10 of 12") && !ran.stderr.contains("build"), "{}", ran.stderr);
    assert_eq!(read(), before);
    assert_eq!(column(&dir, "results/heatmap.csv", "n_trials"), ["3"; 4]);
    dir.run(FDLAB, &format!("{SWEEP} --intervals 100"))
        .assert_refused(1, "--intervals 20,50,100 --timeouts 800,900 --trials 3");
}

#[test]
fn ctrl_c_leaves_a_report_of_the_finished_trials_and_the_rest_resume() {
    let dir = Dir::new();
    // While `hold` exists, only the first trial ever declares.
    let never = "[ -e hold ] && [ $(ls results/runs | wc -l) -gt 1 ] && set -- \"$@\" --hb_timeout_ms 600000";
    dir.script("node", &format!("{never}\nexec {KVNODE} \"$@\""));
    dir.write("hold", "");
    let sweep = format!("{SWEEP} --jobs 1 --wait_ms 600000 --node_bin ./node");
    let mut command = dir.command(FDLAB, &sweep);
    command.stdout(Stdio::null()).stderr(File::create(dir.path("said")).unwrap());
    let mut running = command.spawn().unwrap();
    let killed = |log: &&String| dir.read(log).contains("kill_b");
    wait_until("the second kill", || injector_logs(&dir).iter().filter(killed).count() == 2);
    process::signal(running.id(), Signal::SIGINT).unwrap();

    assert_eq!(running.wait().unwrap().code(), Some(1));
    assert!(dir.read("said").contains("interrupted after 1 of 2"), "{}", dir.read("said"));
    assert!(dir.read("results/report.html").contains("found 1 of 1"));
    assert!(
        dir.fdlab("diff results results").stderr.contains("1 of its 2 trials are invalid or not")
    );
    fs::remove_file(dir.path("hold")).unwrap();
    dir.fdlab(&sweep);
    assert_eq!(column(&dir, "results/trials.csv", "outcome"), ["detected"; 2]);
}
