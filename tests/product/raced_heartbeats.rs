//! Race mode's pingers and responders keep the protocol as one thread would.

use crate::support::{Dir, Line, Node, listener, wait_until};
use kvnode::{Responder, Settings};
use kvnode_support::os::clock::{self, US};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::net::TcpStream;
use std::time::Duration;

const RESPONDERS: usize = 6;

fn ping(seq: u64) -> String {
    format!("{}\n", json!({ "type": "HEARTBEAT_PING", "seq": seq }))
}

fn exchange(line: &mut Line, seq: u64) {
    line.send(ping(seq));
    assert_eq!(line.receive()["seq"], seq);
}

fn responders(node: &Node) -> usize {
    node.priorities("responder").len()
}

/// Pings until the node has so many responders.
fn ping_until(node: &Node, lines: &mut [Line], count: usize) {
    wait_until("the responders", || {
        lines.iter_mut().for_each(|line| exchange(line, 1));
        responders(node) == count
    });
}

#[test]
fn responders_answer_each_ping_once_and_in_order_however_the_bytes_are_cut() {
    let dir = Dir::new();
    let node = dir.node("b", "--role monitored --check_mode race");
    let bytes: String = (0..600).map(ping).collect();
    for piece in [ping(100).len(), 7, 100, 5000] {
        let mut line = node.connect();
        exchange(&mut line, 9);
        bytes.as_bytes().chunks(piece).for_each(|chunk| line.send(chunk));
        (0..600).for_each(|seq| assert_eq!(line.receive()["seq"], seq, "in pieces of {piece}"));
        exchange(&mut line, 7777);
    }
    let mut line = node.connect();
    (0..2000).for_each(|seq| exchange(&mut line, seq));
}

#[test]
fn a_connection_has_racers_only_while_it_carries_nothing_but_pings() {
    let dir = Dir::new();
    let node = dir.node("b", "--role monitored --check_mode race");
    let mut lines = [node.connect()];
    ping_until(&node, &mut lines, RESPONDERS);
    let [line] = &mut lines;
    let set = json!({ "type": "KV_SET", "key": "k", "value": "v" });
    line.send(format!("{}{set}\n{}", ping(2), ping(3)));
    let answers = [(); 3].map(|()| line.receive());
    assert_eq!(
        [&answers[0]["seq"], &answers[1]["ok"], &answers[2]["seq"]],
        [&json!(2), &json!(true), &json!(3)]
    );
    ping_until(&node, &mut lines, 0);
}

#[test]
fn only_four_connections_have_racers_and_the_rest_are_answered_too() {
    let dir = Dir::new();
    let node = dir.node("b", "--role monitored --check_mode race");
    let mut lines: Vec<_> = (0..10).map(|_| node.connect()).collect();
    ping_until(&node, &mut lines, 4 * RESPONDERS);
    drop(lines);
    wait_until("the racers to end", || responders(&node) == 0);
}

#[test]
fn pingers_send_whole_lines_in_order_at_a_fraction_of_a_millisecond_and_log_each_once() {
    let dir = Dir::new();
    let (socket, address) = listener();
    let timing = "--hb_interval_ms 0.25 --hb_timeout_ms 60000.5";
    let mut node =
        dir.node("a", &format!("--role detector --check_mode race --peer_addr {address} {timing}"));
    let mut peer = Line::new(socket.accept().unwrap().0);
    let number = |line: &Value| line["seq"].as_u64().unwrap();
    let received: Vec<_> = (0..500).map(|_| number(&peer.receive())).collect();
    assert!(received.is_sorted_by(|a, b| a < b), "{received:?}");
    assert!(node.priorities("pinger").len() > 1);
    node.end(Signal::SIGTERM);

    let mut sent = node.events("hb_ping_sent");
    sent.sort_by_key(|line| number(&line["extra"]));
    assert!(sent.iter().map(|line| number(&line["extra"])).take(500).eq(received));
    assert_eq!([&sent[0]["hb_interval_ms"], &sent[0]["hb_timeout_ms"]], [0.25, 60000.5]);
    // The schedule is absolute: with its lateness taken off, each ping's time is that of a slot.
    let due_us = |line: &Value| {
        let [at, late] =
            ["mono_us", "wake_late_us"].map(|key| line["extra"][key].as_f64().unwrap());
        at - late
    };
    let is_on_a_slot = |line| (due_us(line) - due_us(&sent[0]) + 3.0).rem_euclid(250.0) <= 6.0;
    assert!(sent.iter().all(is_on_a_slot));
}

#[test]
fn a_leader_counts_from_when_a_ping_arrived_and_declares_nobody_whose_ping_lies_unread() {
    let dir = Dir::new();
    let flags = "--check_mode race --pause_guard false --hb_interval_ms 50 --hb_timeout_ms 4000";
    let leader = dir.node("leader", &format!("--role leader {flags}"));
    let ping = json!({ "type": "WORKER_PING", "worker_id": "w" });
    let mut line = leader.connect();
    // The kernel takes a moment to start stamping.
    (0..2).for_each(|_| _ = line.call(ping.clone()));
    leader.suspend();
    std::thread::sleep(Duration::from_millis(2500));
    let sent_us = clock::now() / US;
    line.send(format!("{ping}\n"));
    std::thread::sleep(Duration::from_millis(1600));
    let resumed_us = clock::now() / US;
    leader.signal(Signal::SIGCONT);
    let death = &leader.await_event("declared_dead", 1)["extra"];
    let [at_us, silence_us] = ["mono_us", "silence_us"].map(|key| death[key].as_u64().unwrap());
    assert!(
        (sent_us - 2..resumed_us).contains(&(at_us - silence_us)),
        "{death}, sent at {sent_us}"
    );
}

#[test]
fn the_library_s_responder_races_if_its_settings_say_so() {
    let [interval, timeout, spin] = [1, 3, 1].map(Duration::from_millis);
    let settings = Settings::new(interval, timeout).race_at_deadline(spin);
    let responder = Responder::start_for("127.0.0.1:0", settings).unwrap();
    let mut line = Line::new(TcpStream::connect(responder.local_addr()).unwrap());
    wait_until("its racers", || {
        exchange(&mut line, 1);
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let names = threads.flat_map(|thread| std::fs::read(thread.path().join("comm")));
        names.filter(|name| name == b"responder\n").count() == RESPONDERS
    });
}

#[test]
fn the_backlog_of_a_stall_does_not_cost_a_connection_its_racers() {
    let dir = Dir::new();
    let node = dir.node("b", "--role monitored --check_mode race");
    let mut lines = [node.connect()];
    ping_until(&node, &mut lines, RESPONDERS);
    node.suspend();
    lines[0].send((0..500).map(ping).collect::<String>());
    node.signal(Signal::SIGCONT);
    (0..500).for_each(|seq| assert_eq!(lines[0].receive()["seq"], seq));
    wait_until("the backlog to end the race", || responders(&node) == 0);
    ping_until(&node, &mut lines, RESPONDERS);
}
