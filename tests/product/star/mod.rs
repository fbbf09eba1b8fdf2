//! A leader and its workers.

mod crash;
mod dismissal;
mod restart;
#[cfg(feature = "tls")]
mod security;
mod subscribe;

use crate::support::{Dir, Node, fixed_port, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const TIMING: &str = "--hb_interval_ms 50 --hb_timeout_ms 1500";

fn ping(id: &str, generation: u64) -> Value {
    json!({ "type": "WORKER_PING", "worker_id": id, "generation": generation })
}

fn worker(dir: &Dir, id: &str, leader: &Node) -> Node {
    dir.node(id, &format!("--role worker --id {id} --peer_addr {} {TIMING}", leader.address()))
}

/// The workers that it has declared dead, in order.
fn dead(leader: &Node) -> Vec<Value> {
    leader.events("declared_dead").iter().map(|event| event["peer_id"].clone()).collect()
}

#[test]
fn identity_is_the_id_and_a_generation_tells_a_restart() {
    let dir = Dir::new();
    let leader = dir.node("leader", "--role leader --preset conservative --max_workers 2");
    let mut line = leader.connect();
    for message in [ping("a", 5), ping("b", 1), ping("a", 6)] {
        assert_eq!(leader.connect().call(message)["type"], "HEARTBEAT_ACK");
    }
    for (id, cause) in [("c".to_owned(), "too many workers"), ("x".repeat(257), "256 bytes")] {
        assert!(line.call(ping(&id, 1))["error"].as_str().unwrap().contains(cause));
    }
    assert_eq!(
        line.call(json!({ "type": "WORKER_LEAVE", "worker_id": "a", "generation": 5 }))["ok"],
        false
    );
    assert_eq!(
        line.call(json!({ "type": "WORKER_LEAVE", "worker_id": "b" }))["type"],
        "WORKER_LEAVE_RESP"
    );
    let table = dir.fdlab(&format!("workers --json --addr {}", leader.address())).json();
    assert_eq!((&table["count"], &table["workers"][0]["worker_id"]), (&json!(1), &json!("a")));
    assert_eq!(leader.await_event("worker_left", 1)["hb_timeout_ms"], 30_000);
    assert_eq!(
        (leader.events("worker_restarted").len(), leader.events("hb_ping_recv").len()),
        (1, 0)
    );
}

#[test]
fn a_killed_worker_is_declared_and_one_that_leaves_is_not() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("--role leader {TIMING}"));
    let [mut polite, mut victim] = ["polite", "victim"].map(|id| worker(&dir, id, &leader));
    leader.await_event("worker_registered", 2);
    assert!(polite.end(Signal::SIGTERM).success());
    victim.end(Signal::SIGKILL);
    assert_eq!(leader.await_event("declared_dead", 1)["peer_id"], "victim");
    assert_eq!(leader.connect().call(json!({ "type": "WORKERS" }))["count"], 0);
    assert_eq!((leader.events("declared_dead").len(), leader.events("worker_left").len()), (1, 1));
}

#[test]
fn a_stalled_leader_buries_nobody_and_its_worker_sees_it_die_and_return() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("--role leader --log_level debug {TIMING}"));
    let worker = dir.node(
        "w",
        &format!(
            "--role worker --id w --peer_addr {} {TIMING} --hb_timeout_ms 2000",
            leader.address()
        ),
    );
    leader.await_event("worker_registered", 1);
    leader.signal(Signal::SIGSTOP);
    worker.await_event("declared_dead", 1);
    leader.signal(Signal::SIGCONT);
    worker.await_event("declared_alive", 1);
    leader.await_event("observer_stalled", 1);
    leader.await_more("hb_ping_recv", 3);
    assert!(leader.events("declared_dead").is_empty());
}

#[test]
fn a_worker_waits_for_its_leader_and_a_slow_one_is_warned_about() {
    let (dir, port) = (Dir::new(), fixed_port());
    let worker = dir.node(
        "w",
        &format!("--role worker --id w --peer_addr 127.0.0.1:{port} --hb_interval_ms 600"),
    );
    worker.await_event("peer_connect_failed", 1);
    let leader = dir.node("leader", &format!("--role leader --port {port} {TIMING}"));
    wait_until("the warning", || leader.stderr().contains("over a third"));
}
