//! What `--crash_evidence` takes for a crash in a star, and what it does not.

use super::{dead, worker};
use crate::support::{Dir, Line, WAIT_LIMIT, listener};
use kvnode::{Cause, FailureDetector, Settings};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::net::TcpStream;
use std::time::Duration;

/// Its timeout is too long for any test to wait out.
const LEADER: &str = "--role leader --crash_evidence --hb_timeout_ms 3600000";

fn holding(id: &str) -> Value {
    json!({ "type": "WORKER_PING", "worker_id": id, "holds_connection": true })
}

#[test]
fn a_kill_is_declared_after_the_grace_in_every_mode_and_a_goodbye_is_not() {
    let no_ticks = "--check_interval_ms 60000 --pause_guard false";
    for mode in ["tick".into(), format!("deadline {no_ticks}"), format!("race {no_ticks}")] {
        let dir = Dir::new();
        let leader = dir.node("leader", &format!("{LEADER} --check_mode {mode}"));
        let [mut polite, mut victim] = ["polite", "victim"].map(|id| worker(&dir, id, &leader));
        leader.await_event("worker_registered", 2);
        assert!(polite.end(Signal::SIGTERM).success());
        victim.end(Signal::SIGKILL);
        let evidence = &leader.await_event("declared_dead", 1)["extra"];
        assert_eq!(evidence["cause"], "refused");
        assert!(evidence["silence_us"].as_u64() >= Some(250_000));
        assert_eq!(dead(&leader), ["victim"]);
        assert_eq!(leader.await_event("worker_left", 1)["peer_id"], "polite");
    }
}

#[test]
fn only_a_broken_promise_is_evidence() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("{LEADER} --crash_grace_ms 1500"));
    let pinged = |ping| {
        let mut line = leader.connect();
        assert_eq!(line.call(ping)["type"], "HEARTBEAT_ACK");
        line
    };
    pinged(json!({ "type": "WORKER_PING", "worker_id": "promised nothing" }));
    let _kept = pinged(holding("has a spare"));
    pinged(holding("has a spare"));
    pinged(holding("reconnects"));
    let _new = pinged(holding("reconnects"));
    let mut cut_off = pinged(holding("closed by the leader"));
    cut_off.send("x".repeat(1024 * 1024 + 100));
    assert_eq!(cut_off.receive()["type"], "ERROR");
    drop(cut_off);
    // The last to close, so any other verdict would come before its own.
    std::thread::sleep(Duration::from_millis(100));
    pinged(holding("crashes"));
    assert!(
        leader.await_event("declared_dead", 1)["extra"]["silence_us"].as_u64() >= Some(1_500_000)
    );
    assert_eq!(dead(&leader), ["crashes"]);
}

#[test]
fn our_worker_replaces_a_lost_connection_without_waiting_for_its_interval() {
    let (dir, (socket, address)) = (Dir::new(), listener());
    let timing = "--hb_interval_ms 600000 --hb_timeout_ms 3600000";
    let _worker = dir.node("w", &format!("--role worker --id w --peer_addr {address} {timing}"));
    for _ in 0..3 {
        let mut line = Line::new(socket.accept().unwrap().0);
        assert_eq!(line.receive()["holds_connection"], true);
        line.send("{\"type\":\"HEARTBEAT_ACK\"}\n");
    }
}

#[test]
fn a_worker_tells_a_new_leader_by_its_ack() {
    let dir = Dir::new();
    let leaders = ["first", "second"].map(|name| dir.node(name, LEADER));
    let ack = |leader: usize, ping: &Value| leaders[leader].connect().call(ping.clone());
    assert!(ack(0, &holding("w"))["node"].is_null());
    let asked = ack(0, &json!({ "type": "HEARTBEAT_PING", "identify": true }));

    // The address never refuses, as behind a proxy.
    let (socket, address) = listener();
    let flags = format!("--role worker --id w --peer_addr {address} --crash_evidence");
    let worker = dir.node("w", &format!("{flags} --hb_timeout_ms 3600000"));
    for leader in [0, 0, 1] {
        assert!(worker.events("declared_dead").is_empty());
        let mut line = Line::new(socket.accept().unwrap().0);
        let answer = ack(leader, &line.receive());
        assert_eq!(answer["node"] == asked["node"], leader == 0);
        line.send(format!("{answer}\n"));
    }
    assert_eq!(worker.await_event("declared_dead", 1)["extra"]["cause"], "replaced");
}

#[test]
fn the_library_reports_a_disconnected_worker() {
    let hour = Duration::from_secs(3600);
    let (sender, failures) = std::sync::mpsc::channel();
    let settings = Settings::new(hour, hour).crash_evidence(true);
    let detector = FailureDetector::new(settings, move |failure| drop(sender.send(failure)))
        .unwrap()
        .crash_grace(Duration::from_millis(1));
    detector.start().unwrap();
    let address = detector.listen("127.0.0.1:0").unwrap();
    Line::new(TcpStream::connect(address).unwrap()).call(holding("w"));
    assert_eq!(failures.recv_timeout(WAIT_LIMIT).unwrap().cause, Cause::Disconnected);
}

/// Its usual pace is two a second, which is slower than a leader's grace.
#[test]
fn a_worker_replaces_connection_after_connection_without_slowing_to_its_usual_pace() {
    let (dir, (socket, address)) = (Dir::new(), listener());
    let _worker = dir.node("w", &format!("--role worker --id w --peer_addr {address}"));
    let mut waits = Vec::new();
    for _ in 0..30 {
        let began = std::time::Instant::now();
        let mut line = Line::new(socket.accept().unwrap().0);
        waits.push(began.elapsed());
        line.receive();
        line.send("{\"type\":\"HEARTBEAT_ACK\"}\n");
    }
    let quickest_of_the_last = waits[15..].iter().min().unwrap();
    assert!(quickest_of_the_last.as_millis() < 250, "{waits:?}");
}
