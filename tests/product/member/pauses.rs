//! Members that are paused, and the profile that tolerates it.

use super::cluster;
use crate::support::{Dir, KVNODE};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::time::Duration;

/// With one peer a member needs no second watcher, so any slip of its own detector is a death.
#[test]
fn a_member_that_was_paused_accuses_nobody_under_any_policy() {
    std::thread::scope(|scope| {
        for policy in ["fixed", "chen", "phi --phi_min_std_ms 300"] {
            scope.spawn(move || {
                let dir = Dir::new();
                let nodes = cluster(&dir, 2, &format!("--hb_interval_ms 50 --policy {policy}"));
                // The peer stops first, so that a ping is unanswered all through the pause.
                nodes[1].signal(Signal::SIGSTOP);
                nodes[0].await_more("hb_ping_sent", 2);
                nodes[0].signal(Signal::SIGSTOP);
                std::thread::sleep(Duration::from_secs(3));
                for node in &nodes {
                    node.signal(Signal::SIGCONT);
                    node.await_more("hb_ping_sent", 2);
                }
                for node in &nodes {
                    node.await_more("hb_ack_recv", 10);
                    assert!(!node.events("observer_stalled").is_empty());
                    assert_eq!(node.alarms(), [] as [Value; 0], "{policy}");
                }
                nodes[1].signal(Signal::SIGSTOP);
                assert_eq!(nodes[0].await_event("declared_dead", 1)["extra"]["cause"], "timeout");
            });
        }
    });
}

#[test]
fn the_quiet_profile_sets_the_heartbeat_and_flags_win_over_it() {
    let dir = Dir::new();
    for (id, flags, timing) in [
        ("a", "", [800, 4850]),
        ("b", "--hb_timeout_ms 9000", [800, 9000]),
        ("c", "--hb_interval_ms 100", [100, 4850]),
    ] {
        let node = dir.node(id, &format!("--role member --data_dir {id} --profile quiet {flags}"));
        let start = node.await_event("node_start", 1);
        assert_eq!(json!([start["hb_interval_ms"], start["hb_timeout_ms"]]), json!(timing));
    }
    dir.run(KVNODE, "--role member --data_dir d --port 0 --profile silent")
        .assert_refused(2, "quiet");
}

#[test]
fn quiet_members_skip_rounds_unless_they_are_given_an_interval() {
    let dir = Dir::new();
    let pair = |name: &str, flags: &str| {
        let flags = format!("--role member --profile quiet --log_level debug {flags}");
        let first = dir.node(name, &format!("{flags} --data_dir {name}"));
        let peers = format!("--peers {} --data_dir {name}2", first.address());
        let second = dir.node(&format!("{name}2"), &format!("{flags} {peers}"));
        first.await_event("member_joined", 1);
        let rounds = first.events("gossip_round").len();
        first.await_event("gossip_round", rounds + 6);
        let is_skipped = |round: &Value| round["extra"]["message"] == "calling 0 peers";
        drop(second);
        first.events("gossip_round")[rounds + 2..rounds + 6].iter().any(is_skipped)
    };
    assert!(pair("a", "") && !pair("b", "--gossip_interval_ms 100"));
}
