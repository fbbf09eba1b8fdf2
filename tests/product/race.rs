//! Race mode: one verdict, never early, whatever the reader, the peer and the log do.

use crate::support::{Dir, KVNODE, Line, Node, WAIT_LIMIT, listener, wait_until};
use kvnode::{FailureDetector, PeerDetector, PeerEvent, Responder, Settings};
use kvnode_support::os::clock::{self, US};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

const ACK: &str = "{\"type\":\"HEARTBEAT_ACK\"}\n";

/// A detector in race mode, whose peer the test plays.
struct Played {
    node: Node,
    peer: Line,
}

impl Played {
    fn start(dir: &Dir, flags: &str) -> Self {
        let (socket, address) = listener();
        let flags = format!("--role detector --check_mode race --peer_addr {address} {flags}");
        let node = dir.node("a", &flags);
        let mut peer = Line::new(socket.accept().unwrap().0);
        assert_eq!(peer.receive()["type"], "HEARTBEAT_PING");
        Self { node, peer }
    }
}

/// A played peer for a detector with `--recover`, which replaces a connection that stays silent.
struct RedialledPeer {
    socket: TcpListener,
    connections: Vec<TcpStream>,
}

impl RedialledPeer {
    fn new(socket: TcpListener) -> Self {
        socket.set_nonblocking(true).unwrap();
        Self { socket, connections: Vec::new() }
    }

    /// Acks on every connection that is still open.
    fn ack(&mut self) {
        self.connections.extend(self.socket.incoming().map_while(Result::ok));
        self.connections.retain_mut(|stream| stream.write_all(ACK.as_bytes()).is_ok());
    }
}

fn mono_us(event: &Value) -> u64 {
    event["extra"]["mono_us"].as_u64().unwrap()
}

fn racing(timeout_ms: u64) -> Settings {
    Settings::new(Duration::from_millis(10), Duration::from_millis(timeout_ms))
        .race_at_deadline(Duration::from_millis(3))
        // So that only a racer can find a death in time.
        .check_interval(Duration::from_secs(3600))
        .pause_guard(false)
}

#[test]
fn racers_declare_each_death_once_and_never_early() {
    let dir = Dir::new();
    let (socket, address) = listener();
    let mut peer = RedialledPeer::new(socket);
    let timing = "--hb_interval_ms 5 --hb_timeout_ms 20 --check_interval_ms 60000";
    let mut node = dir.node(
        "a",
        &format!("--role detector --check_mode race --recover --peer_addr {address} {timing}"),
    );
    let mut sent_us = Vec::new();
    for earlier in 0..=30 {
        wait_until("the next death", || {
            // Searched and not parsed: on a busy machine, parsing takes longer than the deaths do.
            let log = dir.read("a.jsonl");
            let deaths = log.matches("declared_dead").count();
            // A node that is held up for a whole timeout rightly takes the ack for stale.
            if deaths > log.matches("declared_alive").count() {
                sent_us.push(clock::now() / US);
                peer.ack();
                std::thread::sleep(Duration::from_millis(25));
            }
            deaths > earlier
        });
    }
    node.end(Signal::SIGTERM);
    let log = crate::support::read_log(&node.log);
    let verdicts =
        log.iter().filter(|line| line["event"].as_str().unwrap().starts_with("declared"));
    let expected = ["declared_dead", "declared_alive"].into_iter().cycle();
    assert!(verdicts.zip(expected).all(|(line, event)| line["event"] == event), "{log:?}");
    let deaths = node.events("declared_dead");
    let acks = node.events("hb_ack_recv");
    assert!(deaths.len() > 30, "{deaths:?}");
    for (revival, death) in node.events("declared_alive").iter().zip(&deaths[1..]) {
        let heard_us = acks.iter().map(mono_us).rfind(|&us| us <= mono_us(revival)).unwrap();
        let ack_us = sent_us.iter().rfind(|&&us| us <= heard_us).unwrap();
        assert!(mono_us(death) >= ack_us + 20_000, "{death} after an ack at {ack_us}");
    }
}

#[test]
fn an_ack_that_lies_unread_saves_the_peer_and_keeps_the_time_of_its_arrival() {
    let dir = Dir::new();
    let mut played = Played::start(&dir, "--hb_timeout_ms 4000");
    let started = Instant::now();
    played.node.suspend();
    std::thread::sleep(Duration::from_millis(3000));
    // The reader has much to get through before it finds the ack, so every racer gets there first.
    played.peer.send("garbage\n".repeat(4000));
    let before_us = clock::now() / US;
    played.peer.send(ACK);
    std::thread::sleep(Duration::from_millis(4100).saturating_sub(started.elapsed()));
    std::thread::sleep(Duration::from_millis(100));
    let resumed_us = clock::now() / US;
    played.node.signal(Signal::SIGCONT);
    let death_us = mono_us(&played.node.await_event("declared_dead", 1));
    let ack_us = mono_us(&played.node.await_event("hb_ack_recv", 1));
    assert!((before_us..resumed_us).contains(&ack_us), "{ack_us}, resumed at {resumed_us}");
    assert!(death_us >= ack_us + 4_000_000, "{death_us} after an ack at {ack_us}");
}

#[test]
fn a_stale_ack_at_the_head_of_the_socket_is_no_death_while_a_fresh_one_lies_behind_it() {
    let dir = Dir::new();
    let mut played = Played::start(&dir, "--hb_timeout_ms 2000");
    played.node.suspend();
    played.peer.send(ACK);
    std::thread::sleep(Duration::from_millis(2100));
    played.peer.send("garbage\n".repeat(4000));
    let fresh_us = clock::now() / US;
    played.peer.send(ACK);
    played.node.signal(Signal::SIGCONT);
    let death_us = mono_us(&played.node.await_event("declared_dead", 1));
    assert!(death_us >= fresh_us + 2_000_000, "{death_us} after an ack at {fresh_us}");
}

#[test]
fn a_peer_that_floods_garbage_is_still_declared() {
    let dir = Dir::new();
    let played = Played::start(&dir, "--hb_timeout_ms 500 --check_interval_ms 60000");
    let mut stream = played.peer.0.get_ref().try_clone().unwrap();
    let garbage = format!("{}\n", "x".repeat(1000)).repeat(100);
    let flood = std::thread::spawn(move || while stream.write_all(garbage.as_bytes()).is_ok() {});
    played.node.await_event("declared_dead", 1);
    assert!(!flood.is_finished());
    drop(played);
    flood.join().unwrap();
}

#[test]
fn with_the_guard_no_racer_declares_for_the_node_s_own_stall() {
    for policy in ["fixed", "chen"] {
        let dir = Dir::new();
        let flags = format!("--pause_guard --hb_timeout_ms 1000 --policy {policy}");
        let mut played = Played::start(&dir, &flags);
        played.peer.send(ACK);
        played.node.await_event("hb_ack_recv", 1);
        played.node.suspend();
        std::thread::sleep(Duration::from_millis(1200));
        played.node.signal(Signal::SIGCONT);
        let silence_us = &played.node.await_event("declared_dead", 1)["extra"]["silence_us"];
        assert!(silence_us.as_u64().unwrap() > 2_100_000, "{policy}: {silence_us}");
    }
}

#[test]
fn a_log_that_takes_no_writes_delays_no_verdict() {
    let dir = Dir::new();
    let (socket, address) = listener();
    dir.script("hook", "echo $KVNODE_EVENT >> seen");
    // Its log is a pipe that is full, and that nobody reads.
    let (_unread, mut log) = std::io::pipe().unwrap();
    let size = nix::fcntl::fcntl(&log, nix::fcntl::FcntlArg::F_GETPIPE_SZ).unwrap();
    log.write_all(&vec![b'\n'; size as usize]).unwrap();
    let flags = format!(
        "--role detector --port 0 --check_mode race --recover --on_event ./hook --peer_addr {address}"
    );
    let mut node = dir.command(KVNODE, &flags).stdout(log).spawn().unwrap();
    let mut peer = RedialledPeer::new(socket);
    wait_until("a death", || dir.read("seen") == "declared_dead\n");
    wait_until("a return and another death", || {
        if dir.read("seen") == "declared_dead\n" {
            peer.ack();
        }
        dir.read("seen").starts_with("declared_dead\ndeclared_alive\ndeclared_dead\n")
    });
    node.kill().unwrap();
    node.wait().unwrap();
}

#[test]
fn a_leader_and_a_worker_in_race_mode_each_find_the_other_s_death() {
    let dir = Dir::new();
    let flags = "--check_mode race --hb_interval_ms 50 --hb_timeout_ms 1000 --check_interval_ms 60000 --pause_guard false";
    let mut leader = dir.node("leader", &format!("--role leader {flags}"));
    let worker =
        dir.node("w", &format!("--role worker --id w --peer_addr {} {flags}", leader.address()));
    let mut line = leader.connect();
    for id in 0..50 {
        line.call(json!({ "type": "WORKER_PING", "worker_id": format!("silent-{id}") }));
    }
    wait_until("the last to die", || {
        leader.events("declared_dead").iter().any(|d| d["peer_id"] == "silent-49")
    });
    leader.end(Signal::SIGKILL);
    let mut deaths = leader.events("declared_dead");
    deaths.retain(|death| death["peer_id"] != "w");
    let ids: std::collections::HashSet<_> =
        deaths.iter().map(|d| d["peer_id"].to_string()).collect();
    assert_eq!([deaths.len(), ids.len()], [50, 50]);
    assert!(deaths.iter().all(|death| death["extra"]["silence_us"].as_u64() >= Some(1_000_000)));
    assert_eq!(worker.await_event("declared_dead", 1)["peer_id"], "leader");
}

#[test]
fn the_library_s_detectors_race_too_and_a_stopped_one_declares_nothing() {
    let peer = Responder::start("127.0.0.1:0").unwrap();
    let (sender, events) = mpsc::channel();
    let address = peer.local_addr().to_string();
    let _pair = PeerDetector::start(&address, racing(100), move |event| {
        let _ = sender.send(event);
    });
    drop(peer);
    assert_eq!(events.recv_timeout(WAIT_LIMIT), Ok(PeerEvent::Dead));

    let (sender, failures) = mpsc::channel();
    let leader =
        FailureDetector::new(racing(20), move |failure| drop(sender.send(failure))).unwrap();
    for id in ["first", "second"] {
        leader.ping(id).unwrap();
        assert!(failures.recv_timeout(Duration::from_millis(100)).is_err());
        leader.start().unwrap();
        assert_eq!(failures.recv_timeout(WAIT_LIMIT).unwrap().worker_id, id);
        leader.stop();
    }
}

#[cfg(feature = "cluster")]
#[test]
fn members_in_race_mode_find_a_death_by_their_watchers() {
    let dir = Dir::new();
    // The backstop would take hours.
    let flags = "--role member --check_mode race --suspect_beats 9000 --dead_beats 9000";
    let first = dir.node("m1", &format!("{flags} --data_dir d1"));
    let mut second = dir.node("m2", &format!("{flags} --data_dir d2 --peers {}", first.address()));
    wait_until("a watcher", || first.priorities("racer").len() == 8);
    second.await_event("cluster_joined", 1);
    second.end(Signal::SIGKILL);
    assert_eq!(first.await_event("declared_dead", 1)["peer_id"], second.address());
}

#[test]
#[ignore = "needs the privilege for real-time scheduling"]
fn privileged_whoever_takes_a_verdict_runs_just_below_the_racers_and_its_commands_do_not() {
    for (priority, below) in [(5, 4), (1, 0)] {
        let dir = Dir::new();
        dir.script("hook", "cut -d ' ' -f 40 /proc/self/stat > priority");
        let played = Played::start(&dir, &format!("--sched fifo:{priority} --on_event ./hook"));
        wait_until("the command", || !dir.read("priority").is_empty());
        assert_eq!(dir.read("priority"), "0\n");
        assert_eq!(played.node.priorities("racer"), [priority; 2]);
        assert_eq!(
            ["log-writer", "commands"].map(|name| played.node.priorities(name)),
            [[below]; 2]
        );
    }
}
