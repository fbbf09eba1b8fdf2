//! `--metrics_port`, on every role.

use crate::support::{Dir, KVNODE, Line, fixed_port, listener, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::Write;

const METRICS: &str = "--metrics_port 0";

#[test]
fn a_detector_s_metrics_agree_with_what_its_peer_saw_and_did() {
    let dir = Dir::new();
    let (socket, address) = listener();
    let flags = "--hb_interval_ms 100 --hb_timeout_ms 2000 --recover --peer_id a\"b";
    let a = dir.node("a", &format!("--role detector --peer_addr {address} {flags} {METRICS}"));
    let mut peer = Line::new(socket.accept().unwrap().0);
    let mut answer_after = |ms| {
        let ping = peer.receive();
        std::thread::sleep(std::time::Duration::from_millis(ms));
        peer.send(format!("{}\n", json!({ "type": "HEARTBEAT_ACK", "seq": ping["seq"] })));
    };
    (0..3).for_each(|_| answer_after(30));
    a.await_event("declared_dead", 1);
    let dead = r#"kvnode_peer_dead{peer="a\"b",cause="timeout"}"#;
    assert_eq!(a.metric(dead), Some(1.0));
    assert_eq!(a.metric(r#"kvnode_deaths_total{cause="timeout"}"#), Some(1.0));
    assert_eq!(a.metric(r#"kvnode_deaths_total{cause="refused"}"#), Some(0.0));
    assert_eq!(a.metric(r#"kvnode_round_trip_seconds_bucket{le="0.025"}"#), Some(0.0));
    assert_eq!(a.metric("kvnode_round_trip_seconds_count"), Some(3.0));
    let logged = |ack: &Value| ack["extra"]["rtt_us"].as_f64().unwrap() / 1e6;
    let total: f64 = a.events("hb_ack_recv").iter().map(logged).sum();
    assert!((a.metric("kvnode_round_trip_seconds_sum").unwrap() - total).abs() < 4e-6);

    // After a death the detector gives silent connections up, so any of them may be closed by now.
    let mut answered = Vec::new();
    socket.set_nonblocking(true).unwrap();
    wait_until("the return", || {
        while let Ok((mut fresh, _)) = socket.accept() {
            let _ = fresh.write_all(b"{\"type\":\"HEARTBEAT_ACK\"}\n");
            answered.push(fresh);
        }
        !a.events("declared_alive").is_empty()
    });
    assert_eq!(a.metric("kvnode_returns_total"), Some(1.0));
}

#[test]
fn a_stop_of_the_node_shows_as_a_late_wake_and_a_stall() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("--role leader {METRICS}"));
    wait_until("a check", || leader.metric("kvnode_wake_late_seconds_count") > Some(0.0));
    leader.suspend();
    std::thread::sleep(std::time::Duration::from_millis(300));
    leader.signal(Signal::SIGCONT);
    wait_until("the stall", || leader.metric("kvnode_wake_late_seconds_sum") > Some(0.28));
    wait_until("its count", || {
        let logged = leader.events("observer_stalled").len() as f64;
        logged > 0.0 && leader.metric("kvnode_observer_stalls_total") == Some(logged)
    });
}

#[test]
fn a_leader_names_a_dead_worker_until_it_returns() {
    let dir = Dir::new();
    let leader = dir.node("leader", &format!("--role leader --hb_timeout_ms 1000 {METRICS}"));
    let ping = |generation| {
        leader
            .connect()
            .call(json!({ "type": "WORKER_PING", "worker_id": "w", "generation": generation }));
    };
    let dead = r#"kvnode_peer_dead{peer="w",cause="timeout"}"#;
    ping(1);
    wait_until("the death", || leader.metric(dead) == Some(1.0));
    assert_eq!(leader.metric("kvnode_workers"), Some(0.0));
    ping(2);
    ping(3);
    wait_until("the return", || leader.metric(dead).is_none());
    assert_eq!(leader.metric("kvnode_pings_received_total"), Some(3.0));
    assert_eq!(leader.metric("kvnode_returns_total"), Some(1.0));
    assert_eq!(leader.metric("kvnode_restarts_total"), Some(1.0));
}

#[test]
fn events_that_a_full_disk_loses_are_counted_and_other_requests_are_refused() {
    let dir = Dir::new();
    let port = fixed_port();
    let flags = format!("--role monitored --port {port} --log_path /dev/full --metrics_port");
    let metrics_port = fixed_port();
    let mut child = dir
        .command(KVNODE, &format!("{flags} {metrics_port}"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let connect =
        |port| wait_for("the port", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    let mut line = Line::new(connect(port));
    (0..5).for_each(|_| _ = line.call(json!({ "type": "KV_GET", "key": "k" })));
    let ask = |request: &str| {
        let mut line = Line::new(connect(metrics_port));
        line.send(format!("{request}\r\n\r\n"));
        std::io::read_to_string(line.0).unwrap()
    };
    wait_until("a request and an answer each", || {
        ask("GET /metrics HTTP/1.0").contains("\nkvnode_dropped_events_total{queue=\"log\"} 10\n")
    });
    assert!(ask("HEAD /metrics?x HTTP/1.1").ends_with("\r\n\r\n"));
    let long = format!("GET /{} HTTP/1.1", "x".repeat(3000));
    for (request, status) in
        [("GET / HTTP/1.1", "404"), ("PUT /metrics HTTP/1.1", "405"), (&long, "400")]
    {
        assert_eq!(&ask(request)[9..12], status);
    }
    child.kill().and_then(|()| child.wait()).unwrap();
}

#[cfg(feature = "cluster")]
/// The words in a text that start as a metric's name does, less the suffixes of a histogram.
fn names_in(text: &str) -> std::collections::BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.len() > "kvnode_".len() && word.starts_with("kvnode_"));
    let family = |name: &str| {
        let stripped = ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end));
        stripped.filter(|rest| rest.ends_with("_seconds")).unwrap_or(name).to_owned()
    };
    names.map(family).collect()
}

#[test]
#[cfg(feature = "cluster")]
fn the_manual_lists_every_metric_and_the_alerts_and_the_dashboard_name_only_real_ones() {
    let dir = Dir::new();
    let (_silent, peer) = listener();
    let roles = [
        "monitored",
        &format!("detector --peer_addr {peer}"),
        "leader",
        &format!("worker --peer_addr {peer}"),
        "member --data_dir d",
    ];
    let scrape = |role: &str| {
        let name = role.split(' ').next().unwrap();
        let node = dir.node(name, &format!("--role {role} --id {name} {METRICS}"));
        let text = node.scrape("GET /metrics");
        assert!(
            text.contains(&format!("\nkvnode_info{{node=\"{name}\",role=\"{name}\",")),
            "{text}"
        );
        text
    };
    let served = names_in(&roles.map(scrape).concat());
    assert_eq!(names_in(include_str!("../../docs/metrics.md")), served);
    let dashboard = include_str!("../../tools/monitoring/dashboard.json");
    serde_json::from_str::<Value>(dashboard).unwrap();
    for shipped in [dashboard, include_str!("../../tools/monitoring/alerts.yml")].map(names_in) {
        assert!(
            shipped.len() > 8 && shipped.is_subset(&served),
            "{:?}",
            shipped.difference(&served)
        );
    }
}
