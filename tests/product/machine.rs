//! A sweep on a machine that runs out of something.

use crate::support::{Dir, FDLAB, KVNODE, csv};

const SWEEP: &str = "sweep --intervals 50 --timeouts 600 --trials 2 --warmup_ms 200 --seed 1";

/// While the file `short` exists, the node runs `instead`.
fn a_resume_redoes_the_trials_of(instead: &str, cause: &str) {
    let dir = Dir::new();
    dir.script("node", &format!("if [ -e short ]; then {instead}; fi\nexec {KVNODE} \"$@\""));
    dir.write("short", "");
    let sweep = format!("{SWEEP} --wait_ms 3000 --node_bin ./node");
    dir.run(FDLAB, &sweep).assert_refused(1, cause);
    let outcomes = |folder: &str| {
        let rows = csv(&dir.read(&format!("{folder}/trials.csv")));
        rows.iter().map(|row| row["outcome"].clone()).collect::<Vec<_>>()
    };
    dir.run(FDLAB, "aggregate results/runs --out meanwhile");
    assert!(outcomes("meanwhile").iter().all(|outcome| outcome == "invalid"));

    std::fs::remove_file(dir.path("short")).unwrap();
    dir.fdlab(&sweep);
    assert_eq!(outcomes("results"), ["detected"; 2]);
}

#[test]
fn a_log_that_a_full_disk_cut_short_is_invalid_and_is_redone() {
    let lost_verdict =
        format!("echo 'No space left on device' >&2; exec {KVNODE} \"$@\" --hb_timeout_ms 600000");
    a_resume_redoes_the_trials_of(&lost_verdict, "the machine failed: No space left on device");
}

#[test]
fn a_node_that_gets_no_thread_is_invalid_and_is_redone() {
    let no_thread = "echo 'cannot start: Resource temporarily unavailable' >&2; exit 1";
    a_resume_redoes_the_trials_of(no_thread, "ulimit -u");
}

#[test]
fn a_sweep_that_gets_no_thread_says_so() {
    let dir = Dir::new();
    // No address space has room for such a stack.
    let mut sweep = dir.command(FDLAB, SWEEP);
    let output = sweep.env("RUST_MIN_STACK", (1u64 << 60).to_string()).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && stderr.contains("cannot start a thread"),
        "{stderr}"
    );
}

#[test]
fn wrappers_nest_in_the_order_given() {
    let dir = Dir::new();
    let flags = "--wrap nice~-n~1 --wrap nice~-n~2 --warmup_ms 100 --out trial";
    dir.fdlab(&format!("inject {flags}"));
    let start = |log: &str| crate::support::read_log(&dir.path(log)).remove(0)["extra"].take();
    assert_eq!(start("trial/injector.jsonl")["setup"]["wrap"], "nice -n 1 nice -n 2");
    let own = dir.run("nice", "").stdout.trim().parse::<i64>().unwrap();
    assert_eq!(start("trial/A.jsonl")["sched"]["nice"], (own + 3).min(19));
}

#[test]
fn a_wrapper_that_changes_the_user_is_refused_before_it_runs() {
    let dir = Dir::new();
    // Root may signal anyone, so the test gives that up. `su` is setuid root wherever it is installed.
    assert!(dir.command("cp", "").args([FDLAB, "fdlab"]).status().unwrap().success());
    let is_root = dir.run("id", "-u").stdout.trim() == "0";
    let user = if is_root { "--reuid 65534" } else { "" };
    let ran = dir.run("setpriv", &format!("{user} ./fdlab {SWEEP} --wrap su~-c"));
    ran.assert_refused(1, "su runs the node as another user");
    assert!(!dir.path("results").exists());
}
