//! The pause guard, with every policy in every role of the pair and the star.

use crate::support::{Dir, Line, Node, listener};
use kvnode_detector::detect::PolicyKind;
use nix::sys::signal::Signal;
use serde_json::json;
use std::thread::sleep;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(50);
/// A pause lasts this many intervals, which is twice what any policy allows.
const PAUSED: u32 = 40;

/// Runs the test for each policy at once, with flags under which each allows about a second.
fn with_every_policy(test: impl Fn(&str) + Sync) {
    std::thread::scope(|scope| {
        for kind in PolicyKind::ALL {
            let floor = if kind == PolicyKind::Phi { "--phi_min_std_ms 170" } else { "" };
            let timing = "--hb_interval_ms 50 --hb_timeout_ms 1000";
            let flags = format!("{timing} --policy {} {floor}", kind.name());
            let test = &test;
            scope.spawn(move || test(&flags));
        }
    });
}

fn pause(node: &Node) {
    node.signal(Signal::SIGSTOP);
    let stat = format!("/proc/{}/stat", node.child.id());
    crate::support::wait_until("the pause", || {
        std::fs::read_to_string(&stat).unwrap().contains(") T")
    });
}

fn an_ack_in_flight_during_a_pause_is_no_death(role: &str) {
    with_every_policy(|flags| {
        let (dir, (socket, peer)) = (Dir::new(), listener());
        let a = dir.node("a", &format!("{role} --peer_addr {peer} {flags}"));
        let mut line = Line::new(socket.accept().unwrap().0);
        for round in 0..30 {
            let seq = line.receive()["seq"].clone();
            // The link's delay, in which the checker runs several times.
            sleep(INTERVAL * 3 / 5);
            if round == 10 {
                pause(&a);
            }
            line.send(format!("{}\n", json!({ "type": "HEARTBEAT_ACK", "seq": seq })));
            if round == 10 {
                sleep(INTERVAL * PAUSED);
                a.signal(Signal::SIGCONT);
            }
            assert!(a.events("declared_dead").is_empty(), "{flags}");
        }
        a.await_event("observer_stalled", 1);
        a.await_event("declared_dead", 1);
    });
}

#[test]
fn a_paused_detector_blames_nobody_and_still_finds_a_death() {
    an_ack_in_flight_during_a_pause_is_no_death("--role detector --pause_guard");
}

#[test]
fn a_paused_worker_blames_nobody_and_still_finds_a_death() {
    an_ack_in_flight_during_a_pause_is_no_death("--role worker --id w");
}

#[test]
fn a_paused_leader_blames_nobody_whatever_their_backlog_and_still_finds_their_deaths() {
    with_every_policy(|flags| {
        let dir = Dir::new();
        let leader = dir.node("leader", &format!("--role leader {flags}"));
        // How many of its pings each worker gets through to the paused leader's kernel.
        let mut workers = [0, 1, PAUSED].map(|backlog| (backlog, leader.connect()));
        let (paused_at, started) = (10, std::time::Instant::now());
        for seq in 1..paused_at + PAUSED + 20 {
            sleep((INTERVAL * seq).saturating_sub(started.elapsed()));
            if seq == paused_at {
                pause(&leader);
            }
            for (backlog, line) in &mut workers {
                if !(paused_at + *backlog..paused_at + PAUSED).contains(&seq) {
                    let id = backlog.to_string();
                    let ping = json!({ "type": "WORKER_PING", "worker_id": id, "seq": seq });
                    line.send(format!("{ping}\n"));
                }
            }
            if seq == paused_at + PAUSED - 1 {
                leader.signal(Signal::SIGCONT);
            }
        }
        assert!(leader.events("declared_dead").is_empty(), "{flags}");
        leader.await_event("observer_stalled", 1);
        leader.await_event("declared_dead", 3);
    });
}

#[test]
fn a_pause_as_the_leader_starts_is_not_held_against_remembered_workers() {
    with_every_policy(|flags| {
        let dir = Dir::new();
        dir.write("data/workers.jsonl", r#"{"format":1,"workers":{"w":1}}"#);
        let leader = dir.node("leader", &format!("--role leader --data_dir data {flags}"));
        pause(&leader);
        sleep(INTERVAL * PAUSED);
        leader.signal(Signal::SIGCONT);
        assert_eq!(leader.connect().call(json!({ "type": "WORKERS" }))["count"], 1, "{flags}");
        leader.await_event("declared_dead", 1);
    });
}
