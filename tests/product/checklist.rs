//! `fdlab check`, on our node and on nodes that are each wrong in one way.

use crate::support::{Dir, FDLAB, KVNODE};

/// Long enough for a right answer on a loaded machine.
const ROOMY: &str = "--hb_interval_ms 150 --hb_timeout_ms 2000";
/// For nodes that never declare, which are waited for.
const QUICK: &str = "--hb_interval_ms 40 --hb_timeout_ms 200";

/// Each check that the script fails, with what was seen.
fn failures(timing: &str, script: &str) -> Vec<String> {
    let dir = Dir::new();
    dir.script("node", &script.replace("KVNODE", &format!("{KVNODE} \"$@\"")));
    let ran = dir.run(FDLAB, &format!("check --json {timing} --node_bin ./node"));
    ran.assert_refused(1, "checks did not hold");
    let rows = ran.json()["checks"].as_array().unwrap().clone();
    let failed = rows.iter().filter(|row| row["result"] == "FAIL");
    failed.map(|row| format!("{}: {}", row["check"], row["seen"])).collect()
}

#[track_caller]
fn assert_names(failures: &[String], words: &str) {
    assert!(failures.iter().any(|failure| failure.contains(words)), "{words}: {failures:#?}");
}

#[test]
fn our_node_passes() {
    assert_eq!(Dir::new().fdlab(&format!("check --json {ROOMY}")).json()["passed"], true);
}

#[test]
fn a_timeout_that_is_built_in_fails_only_the_second_setting() {
    let failures = failures(ROOMY, "exec KVNODE --hb_timeout_ms 2000");
    assert_names(&failures, "a second timeout");
    assert_eq!(failures.len(), 1, "{failures:#?}");
}

#[test]
fn a_hasty_node_fails_for_its_latency_and_the_pause() {
    let failures = failures(ROOMY, "exec KVNODE --hb_timeout_ms 500");
    assert_names(&failures, "near the timeout");
    assert_names(&failures, "a short pause");
}

#[test]
fn a_node_that_finds_only_closed_connections_fails_the_stop() {
    let failures = failures(QUICK, "exec KVNODE --crash_evidence --hb_timeout_ms 600000");
    assert_names(&failures, "a ping restarts the timer");
}

#[test]
fn a_log_that_is_not_json_is_called_that() {
    let to_text = "for word; do [ \"$last\" = --log_path ] && log=$word; last=$word; done\n\
                   (echo ping; echo ack) > \"$log\"; exec KVNODE --log_path /dev/null";
    assert_names(&failures(QUICK, to_text), "2 lines that are not JSON, like ping");
}
