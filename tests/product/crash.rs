//! What `--crash_evidence` takes for a crash in a pair, and what it does not.

use crate::support::{Dir, Line, Node, fixed_port, listener};
use nix::sys::signal::Signal;
use serde_json::json;

/// Its timeout is too long for any test to wait out.
fn detector(dir: &Dir, peer: &str, flags: &str) -> Node {
    let timing = "--hb_interval_ms 20 --hb_timeout_ms 3600000";
    dir.node("a", &format!("--role detector --peer_addr {peer} --crash_evidence {timing} {flags}"))
}

fn answer_as(node: &str, line: &mut Line) {
    assert_eq!(line.receive()["identify"], true);
    line.send(format!("{}\n", json!({ "type": "HEARTBEAT_ACK", "node": node })));
}

#[test]
fn a_kill_is_declared_without_the_timeout_in_every_mode_and_again_after_a_return() {
    for mode in ["tick", "deadline", "race"] {
        let (dir, port) = (Dir::new(), fixed_port());
        dir.script("hook", "echo \"$KVNODE_EVENT $KVNODE_CAUSE\" >> seen");
        let flags = format!("--recover --check_mode {mode} --on_event ./hook");
        let a = detector(&dir, &format!("localhost:{port}"), &flags);
        a.await_event("peer_connect_failed", 1);
        for round in 1..=2 {
            let mut b = dir.node("b", &format!("--role monitored --port {port}"));
            a.await_more("hb_ack_recv", 3);
            assert_eq!(a.events("declared_dead").len(), round - 1, "it had never answered");
            b.end(Signal::SIGKILL);
            assert_eq!(a.await_event("declared_dead", round)["extra"]["cause"], "refused");
        }
        let expected = "declared_dead refused\ndeclared_alive \ndeclared_dead refused\n";
        crate::support::wait_until("the commands", || dir.read("seen") == expected);
    }
}

#[test]
fn silence_still_takes_the_timeout() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let a = detector(&dir, &b.address(), "--hb_timeout_ms 1000");
    a.await_event("hb_ack_recv", 1);
    b.signal(Signal::SIGSTOP);
    let evidence = &a.await_event("declared_dead", 1)["extra"];
    assert_eq!(evidence["cause"], "timeout");
    assert!(evidence["silence_us"].as_u64() >= Some(1_000_000));
}

#[test]
fn a_close_and_a_full_table_are_no_crash_but_another_process_is() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let a = detector(&dir, &peer, "");
    let accept = || Line::new(socket.accept().unwrap().0);
    answer_as("first", &mut accept());
    for _ in 0..3 {
        accept().send("{\"type\":\"ERROR\",\"error\":\"too many connections\"}\n");
    }
    let mut line = accept();
    answer_as("first", &mut line);
    a.await_event("hb_ack_recv", 2);
    assert!(a.events("declared_dead").is_empty());
    drop(line);
    let mut line = accept();
    answer_as("second", &mut line);
    assert_eq!(a.await_event("declared_dead", 1)["extra"]["cause"], "replaced");
}

#[test]
fn a_refusal_is_no_crash_while_the_connection_stands() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let a = detector(&dir, &peer, "--recover --hb_timeout_ms 1000");
    let mut line = Line::new(socket.accept().unwrap().0);
    answer_as("first", &mut line);
    drop(socket);
    assert_eq!(a.await_event("declared_dead", 1)["extra"]["cause"], "timeout");
}

#[test]
fn a_monitored_node_says_who_it_is_only_when_asked() {
    let dir = Dir::new();
    let nodes = ["b", "c"].map(|name| dir.node(name, "--role monitored"));
    let ask = |node: &Node, identify: bool| {
        node.connect().call(json!({ "type": "HEARTBEAT_PING", "identify": identify }))["node"]
            .clone()
    };
    assert!(ask(&nodes[0], false).is_null());
    assert_eq!(ask(&nodes[0], true), ask(&nodes[0], true));
    assert_ne!(ask(&nodes[0], true), ask(&nodes[1], true));
}
