//! A worker that the leader has given up is told so.

use super::{TIMING, dead, ping, worker};
use crate::support::{Dir, WAIT_LIMIT, fixed_port, wait_until};
use kvnode::{FailureDetector, PeerEvent, Settings, Tags, Worker};
use nix::sys::signal::Signal;
use serde_json::json;
use std::sync::mpsc;
use std::time::Duration;

#[test]
fn a_paused_worker_hears_of_its_death_once_even_from_the_leader_s_next_run() {
    let (dir, port) = (Dir::new(), fixed_port());
    let flags = format!("--role leader --port {port} --data_dir data {TIMING}");
    let mut first = dir.node("first", &flags);
    let command = "--on_event echo~$KVNODE_EVENT>>ran --hb_interval_ms 50";
    let worker =
        dir.node("w", &format!("--role worker --id w --peer_addr {} {command}", first.address()));
    first.await_event("worker_registered", 1);
    worker.suspend();
    let declared_ms = first.await_event("declared_dead", 1)["ts_ms"].clone();
    first.end(Signal::SIGTERM);
    let mut second = dir.node("second", &flags);
    worker.signal(Signal::SIGCONT);
    assert_eq!(worker.await_event("worker_dismissed", 1)["extra"]["dismissed_ms"], declared_ms);
    wait_until("the command", || dir.read("ran") == "worker_dismissed\n");
    second.end(Signal::SIGTERM);
    dir.node("third", &format!("{flags} --log_level debug")).await_event("hb_ping_recv", 3);
    assert_eq!(worker.events("worker_dismissed").len(), 1);
}

#[test]
fn of_two_workers_with_one_id_the_older_is_told_and_takes_over_if_the_newer_dies() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("--role leader {TIMING}"));
    let older = worker(&dir, "w", &leader);
    leader.await_event("worker_registered", 1);
    let newer = dir
        .node("newer", &format!("--role worker --id w --peer_addr {} {TIMING}", leader.address()));
    older.await_event("worker_dismissed", 1);
    assert!(older.await_event("peer_error", 1).to_string().contains("has taken the id w"));
    leader.await_event("worker_id_conflict", 1);
    drop(newer);
    leader.await_event("worker_registered", 2);
    assert_eq!((dead(&leader), leader.events("worker_restarted").len()), (vec![json!("w")], 1));
    assert!(older.events("declared_dead").is_empty(), "the leader answered all along");
}

#[test]
fn a_restart_with_a_lower_generation_is_acked_and_reported() {
    let dir = Dir::new();
    let leader = dir.node("leader", "--role leader");
    for generation in [9, 5] {
        assert_eq!(leader.connect().call(ping("w", generation))["type"], "HEARTBEAT_ACK");
    }
    assert_eq!(leader.await_event("worker_restarted", 1)["extra"]["generation"], 5);
}

#[test]
fn the_library_tells_a_dismissed_worker_and_takes_a_panic_for_a_failure() {
    let millis = Duration::from_millis;
    let (failed, failures) = mpsc::channel();
    let report = move |failure: kvnode::Failure| _ = failed.send(failure.worker_id);
    let detector = FailureDetector::new(Settings::new(millis(20), millis(100)), report).unwrap();
    let leader = detector.listen("127.0.0.1:0").unwrap().to_string();
    let (told, events) = mpsc::channel();
    let too_slow = Settings::new(millis(500), WAIT_LIMIT);
    let tell = move |event| _ = told.send(event);
    let slow = Worker::start("slow", &leader, Tags::default(), too_slow, tell).unwrap();
    let doomed = Worker::start("panics", &leader, Tags::default(), too_slow, |_| ()).unwrap();
    wait_until("both", || detector.worker_count() == 2);
    let crash = move || {
        let _worker = doomed;
        panic!("in the middle of a task");
    };
    assert!(std::thread::spawn(crash).join().is_err());
    detector.start().unwrap();
    assert_eq!(events.recv_timeout(WAIT_LIMIT), Ok(PeerEvent::Dismissed));
    drop(slow);
    while failures.recv_timeout(WAIT_LIMIT).unwrap() != "panics" {}
}
