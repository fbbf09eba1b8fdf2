//! Clients that hold a connection and ask for nothing.

use crate::support::{Dir, KVNODE, Line, Node};
use serde_json::json;

fn is_served(line: &mut Line) -> bool {
    line.call(json!({ "type": "HEARTBEAT_PING" }))["type"] == "HEARTBEAT_ACK"
}

/// The first stays silent, and the others send the start of a line, a blank one or a bad one.
fn idle_clients(node: &Node, count: usize) -> Vec<Line> {
    let open = |sent| {
        let mut line = node.connect();
        line.send(sent);
        line
    };
    ["", "{\"type\":\"HEARTB", "\n", "nonsense\n"]
        .into_iter()
        .cycle()
        .take(count)
        .map(open)
        .collect()
}

#[test]
fn idle_clients_give_way_to_a_detector_or_a_worker_at_either_limit() {
    for (role, pinger) in [("monitored", "detector"), ("leader", "worker")] {
        for (descriptors, connections, cause) in [(1024, 12, "too many"), (24, 1000, "descriptors")]
        {
            let dir = Dir::new();
            let flags = format!("--role {role} --port 0 --max_connections {connections}");
            let script =
                format!("ulimit -n {descriptors}; exec {KVNODE} {flags} --log_path b.jsonl");
            let server = dir.start("b", dir.shell(&script));
            let mut earlier = server.connect();
            assert!(is_served(&mut earlier));
            let mut idle = idle_clients(&server, 40);
            let flags = format!("--role {pinger} --id a --peer_addr {}", server.address());
            let timing = "--hb_interval_ms 20 --hb_timeout_ms 60000 --log_level debug";
            let a = dir.node("a", &format!("{flags} {timing}"));
            a.await_event("hb_ack_recv", 1);
            let _more = idle_clients(&server, 40);
            a.await_more("hb_ack_recv", 3);
            assert!(a.events("peer_disconnected").is_empty() && is_served(&mut earlier));
            let why = idle[0].receive()["error"].to_string();
            assert!(why.contains(cause) && why.contains("gave way"), "{why}");
            assert!(idle[0].receive().is_null());
        }
    }
}

#[test]
fn when_busy_clients_have_every_descriptor_the_newcomer_is_refused_and_nobody_is_harmed() {
    let dir = Dir::new();
    let script = format!("ulimit -n 24; exec {KVNODE} --role leader --port 0 --log_path b.jsonl");
    let leader = dir.start("b", dir.shell(&script));
    let mut busy: Vec<_> = (0..12).map(|_| leader.connect()).collect();
    assert!(busy.iter_mut().all(is_served));
    assert!(leader.connect().receive()["error"].as_str().unwrap().contains("descriptors"));
    assert!(busy.iter_mut().all(is_served));
}
