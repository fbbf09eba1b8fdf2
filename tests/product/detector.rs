//! When the detector declares, and when it does not.

use crate::support::{Dir, KVNODE, Line, Node, fixed_port, listener, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::Write;
use std::time::Duration;

fn detector(dir: &Dir, peer: &str, flags: &str) -> Node {
    dir.node(
        "a",
        &format!(
            "--role detector --peer_addr {peer} --hb_interval_ms 20 --hb_timeout_ms 1000 {flags}"
        ),
    )
}

fn mono_us(event: &Value) -> u64 {
    event["extra"]["mono_us"].as_u64().unwrap()
}

#[test]
fn a_kill_is_declared_once_never_early_and_the_store_goes_on() {
    for mode in ["tick", "deadline", "race"] {
        let dir = Dir::new();
        let mut b = dir.node("b", "--role monitored");
        let mut a = detector(&dir, &b.address(), &format!("--check_mode {mode}"));
        assert!(a.await_event("hb_ack_recv", 3)["extra"]["rtt_us"].is_u64());
        b.end(Signal::SIGKILL);
        let dead = a.await_event("declared_dead", 1);
        let silence = mono_us(&dead) - mono_us(a.events("hb_ack_recv").last().unwrap());
        assert!(silence >= 1_000_000, "declared after {silence} us");
        assert!(dead["extra"]["overshoot_us"].as_u64().unwrap().abs_diff(silence - 1_000_000) <= 1);
        assert_eq!(
            (&dead["node_id"], &dead["peer_id"], &dead["hb_timeout_ms"]),
            (&json!("A"), &json!("B"), &json!(1000))
        );
        assert_eq!(
            a.connect().call(json!({ "type": "KV_SET", "key": "k", "value": "v" }))["ok"],
            true
        );
        assert!(a.end(Signal::SIGTERM).success());
        assert_eq!([a.events("declared_dead").len(), a.events("node_stop").len()], [1, 1]);
        assert!(!a.events("peer_disconnected").is_empty());
    }
}

#[test]
fn a_closed_connection_is_retried_and_is_no_death() {
    let (dir, (socket, peer)) = (Dir::new(), listener());
    let a = detector(&dir, &peer, "--hb_timeout_ms 60000");
    for round in 1..=3 {
        let mut line = Line::new(socket.accept().unwrap().0);
        assert_eq!(line.receive()["type"], "HEARTBEAT_PING");
        line.send("{\"type\":\"HEARTBEAT_ACK\"}\n");
        a.await_event("hb_ack_recv", round);
    }
    assert!(a.events("declared_dead").is_empty());
}

#[test]
fn a_late_ack_undoes_a_death_only_with_recovery() {
    for (flags, revivals) in [("", 0), ("--recover", 1)] {
        let (dir, (socket, peer)) = (Dir::new(), listener());
        let mut a = detector(&dir, &peer, flags);
        a.await_event("declared_dead", 1);
        // With recovery, the first connections have been given up.
        socket.set_nonblocking(true).unwrap();
        let mut answered = Vec::new();
        wait_until("an ack", || {
            if let Ok((mut stream, _)) = socket.accept() {
                let _ = stream.write_all(b"{\"type\":\"HEARTBEAT_ACK\"}\n");
                answered.push(stream);
            }
            !a.events("hb_ack_recv").is_empty()
        });
        a.await_event("declared_dead", 1 + revivals);
        a.end(Signal::SIGINT);
        assert_eq!(a.events("declared_alive").len(), revivals);
    }
}

#[test]
fn every_policy_finds_a_death_and_a_return_and_runs_the_command() {
    for policy in ["fixed", "phi --phi_min_std_ms 200", "chen"] {
        let (dir, port) = (Dir::new(), fixed_port());
        dir.script("hook", "echo \"$KVNODE_EVENT $KVNODE_PEER_ID\" >> seen");
        let mut b = dir.node("b", &format!("--role monitored --port {port}"));
        let a = detector(
            &dir,
            &format!("localhost:{port}"),
            &format!("--recover --on_event ./hook --peer_id $(x);y --policy {policy}"),
        );
        a.await_event("hb_ack_recv", 5);
        b.end(Signal::SIGKILL);
        a.await_event("declared_dead", 1);
        let _b = dir.node("b", &format!("--role monitored --port {port}"));
        wait_until("both commands", || {
            dir.read("seen").starts_with("declared_dead $(x);y\ndeclared_alive $(x);y\n")
        });
    }
}

#[test]
fn a_command_that_hangs_is_killed() {
    let (dir, (_socket, peer)) = (Dir::new(), listener());
    let a =
        detector(&dir, &peer, "--hb_timeout_ms 50 --on_event sleep~600 --on_event_timeout_ms 50");
    assert!(
        a.await_event("on_event_failed", 1)["extra"]["message"]
            .as_str()
            .unwrap()
            .contains("killed")
    );
}

#[test]
fn the_guard_forgives_a_stall_skips_its_pings_and_still_finds_a_death() {
    let dir = Dir::new();
    let mut b = dir.node("b", "--role monitored");
    let a = detector(&dir, &b.address(), "--pause_guard");
    a.await_event("hb_ack_recv", 3);
    a.signal(Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(1600));
    a.signal(Signal::SIGCONT);
    a.await_event("observer_stalled", 1);
    a.await_more("hb_ack_recv", 3);
    assert!(a.events("declared_dead").is_empty());
    let seqs: Vec<_> = a
        .events("hb_ping_sent")
        .iter()
        .map(|ping| ping["extra"]["seq"].as_u64().unwrap())
        .collect();
    assert!(seqs.windows(2).any(|pair| pair[1] - pair[0] > 20), "{seqs:?}");
    b.end(Signal::SIGKILL);
    a.await_event("declared_dead", 1);
}

#[test]
fn rare_checks_do_not_blind_the_guard() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let a = detector(
        &dir,
        &b.address(),
        "--pause_guard --check_mode deadline --check_interval_ms 60000",
    );
    a.await_event("hb_ack_recv", 3);
    a.suspend();
    std::thread::sleep(Duration::from_millis(1600));
    a.signal(Signal::SIGCONT);
    a.await_more("hb_ack_recv", 3);
    assert!(a.events("declared_dead").is_empty());
}

#[test]
fn without_the_privilege_for_real_time_the_error_says_how_to_get_it() {
    let dir = Dir::new();
    let ran = dir.run_unprivileged(KVNODE, "--role monitored --port 0 --sched fifo:5");
    ran.assert_refused(1, "CAP_SYS_NICE");
}

#[test]
#[ignore = "needs the privilege for real-time scheduling"]
fn privileged_only_timing_threads_stay_real_time() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored --sched fifo:5");
    let a = detector(&dir, &b.address(), "--sched fifo:5");
    a.await_event("hb_ack_recv", 1);
    assert_eq!(a.events("node_start")[0]["extra"]["sched"]["priority"], 5);
    assert_eq!(
        ["pinger", "reader", "checker", "log-writer"].map(|name| a.priorities(name)),
        [[5], [5], [5], [0]]
    );
    let mut client = b.connect();
    client.call(json!({ "type": "KV_GET", "key": "k" }));
    assert_eq!(b.priorities("connection"), [5, 0]);
}
