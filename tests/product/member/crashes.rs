//! Members that crash, and members that only look as if they had.

use super::{await_watching, cluster, joining, member};
use crate::support::{Dir, Node, fixed_port, wait_until};
use kvnode::{Member, MemberConfig, Settings, Status};
use kvnode_detector::wire::listener::{Listener, Service};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

/// With this, whatever a test sees has been found by evidence.
const NO_TIMEOUT: &str = "--hb_timeout_ms 600000 --hb_interval_ms 50";

#[test]
fn a_kill_needs_no_timeout_and_the_log_the_list_and_the_hook_say_why() {
    let dir = Dir::new();
    let hook =
        "--on_event echo~$KVNODE_PEER_ID~$KVNODE_CAUSE~$KVNODE_SILENCE_US~>$KVNODE_NODE_ID.hook";
    let mut nodes = cluster(&dir, 5, &format!("{NO_TIMEOUT} {hook}"));
    nodes.pop();
    for (number, node) in nodes.iter().enumerate() {
        let death = &node.await_event("declared_dead", 1)["extra"];
        assert_eq!(death["cause"], "refused");
        let seen_by = death["seen_by"].as_array().unwrap();
        assert!(seen_by.len() >= 2 && !seen_by.contains(&json!("m4")), "{death}");
        let entry = node.listed("m4");
        for field in ["cause", "seen_by", "silence_us"] {
            assert_eq!(entry[field], death[field]);
            assert_eq!(node.listed("m0")[field], Value::Null);
        }
        let told = format!("m4 refused {}\n", death["silence_us"].as_u64().unwrap());
        wait_until("the command", || dir.read(&format!("m{number}.hook")) == told);
        assert!(node.alarms().iter().all(|alarm| alarm["extra"]["cause"] == "refused"));
        assert_eq!(entry["version"], env!("CARGO_PKG_VERSION"));
    }
}

#[test]
fn a_lone_survivor_finds_all_the_others_gone() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 7, NO_TIMEOUT);
    nodes[1..].iter().for_each(Node::suspend);
    nodes.truncate(1);
    nodes[0].await_event("declared_dead", 6);
    assert!(nodes[0].alarms().iter().all(|alarm| alarm["extra"]["cause"] == "refused"));
}

#[test]
fn a_stopped_member_and_one_without_crash_evidence_take_the_timeout() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 3, "");
    nodes.push(joining(&dir, "plain", &nodes[0], "--log_level debug --crash_evidence false"));
    await_watching(&nodes);
    nodes.pop();
    nodes[0].await_status("plain", "dead");
    nodes[2].signal(Signal::SIGSTOP);
    nodes[0].await_status("m2", "dead");
    for id in ["plain", "m2"] {
        let entry = nodes[0].listed(id);
        assert_eq!(entry["cause"], "timeout");
        assert!(entry["silence_us"].as_u64().unwrap() >= 2_000_000, "{entry}");
    }
}

#[test]
fn a_clean_stop_is_no_death_to_watchers_that_were_paused_through_it() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 3, &format!("{NO_TIMEOUT} --on_event touch~hook"));
    while nodes.len() > 1 {
        let mut leaving = nodes.pop().unwrap();
        nodes.iter().for_each(Node::suspend);
        assert!(leaving.end(Signal::SIGTERM).success());
        for node in &nodes {
            node.signal(Signal::SIGCONT);
            node.await_status(&format!("m{}", nodes.len()), "left");
            assert_eq!(node.alarms(), [] as [Value; 0]);
        }
    }
    assert!(!dir.path("hook").exists());
}

/// Relays each connection to a member.
#[derive(Default)]
struct Relay {
    target: OnceLock<String>,
    tethers: Mutex<Vec<Arc<TcpStream>>>,
    drops_tethers: AtomicBool,
    tethers_dropped: AtomicUsize,
}

impl Service for Relay {
    fn serve(&self, near: &Arc<TcpStream>) {
        let mut greeting = [0; 256];
        let count = near.peek(&mut greeting).unwrap_or(0);
        let is_tether = String::from_utf8_lossy(&greeting[..count]).contains("\"tether\"");
        if is_tether && self.drops_tethers.load(SeqCst) {
            self.tethers_dropped.fetch_add(1, SeqCst);
            return;
        }
        let Ok(far) = TcpStream::connect(self.target.wait()) else { return };
        self.tethers.lock().unwrap().extend(is_tether.then(|| near.clone()));
        let carry = |mut from: &TcpStream, mut to: &TcpStream| {
            let _ = std::io::copy(&mut from, &mut to);
            let _ = to.shutdown(Shutdown::Both);
        };
        std::thread::scope(|scope| {
            scope.spawn(|| carry(&far, near));
            carry(near, &far);
        });
    }
}

/// The address that a member advertises, with a proxy on it or without.
struct Front {
    address: String,
    relay: Arc<Relay>,
    proxy: Option<Listener>,
}

impl Front {
    fn new() -> Self {
        let address = format!("127.0.0.1:{}", fixed_port());
        let mut front = Self { address, relay: Arc::default(), proxy: None };
        front.start();
        front
    }

    fn start(&mut self) {
        let socket = TcpListener::bind(&self.address).unwrap();
        self.proxy = Some(Listener::start(socket, 256, self.relay.clone()).unwrap());
    }
}

fn members_behind(fronts: &[Front], dir: &Dir) -> Vec<Node> {
    let start = |(number, front): (usize, &Front)| {
        let port = fixed_port();
        front.relay.target.set(format!("127.0.0.1:{port}")).unwrap();
        let flags = format!(
            "{NO_TIMEOUT} --log_level debug --port {port} --advertise {} --peers {}",
            front.address, fronts[0].address
        );
        member(dir, &format!("m{number}"), &flags)
    };
    fronts.iter().enumerate().map(start).collect()
}

fn refusals(node: &Node, id: &str) -> usize {
    node.events("peer_connect_failed").iter().filter(|event| event["peer_id"] == id).count()
}

#[test]
fn a_proxy_that_drops_the_tethers_before_it_stops_listening_condemns_nobody() {
    let dir = Dir::new();
    let mut fronts = [(); 3].map(|()| Front::new());
    let nodes = members_behind(&fronts, &dir);
    await_watching(&nodes);
    for Front { relay, .. } in &fronts {
        wait_until("two tethers", || relay.tethers.lock().unwrap().len() >= 2);
        relay.drops_tethers.store(true, SeqCst);
        relay.tethers.lock().unwrap().drain(..).for_each(|end| drop(end.shutdown(Shutdown::Both)));
    }
    for Front { relay, .. } in &fronts {
        wait_until("new tethers", || relay.tethers_dropped.load(SeqCst) >= 6);
    }
    // One proxy closes all of its ports in the same instant.
    nodes.iter().for_each(Node::suspend);
    fronts.iter_mut().for_each(|front| front.proxy = None);
    nodes.iter().for_each(|node| node.signal(Signal::SIGCONT));
    for (number, node) in nodes.iter().enumerate() {
        wait_until("a refusal", || refusals(node, &format!("m{}", (number + 1) % 3)) > 0);
        node.await_more("gossip_round", 2);
    }
    assert_eq!(nodes.iter().flat_map(Node::alarms).collect::<Vec<_>>(), [] as [Value; 0]);
}

#[test]
fn a_proxy_that_restarts_in_front_of_one_member_or_of_all_condemns_nobody() {
    let dir = Dir::new();
    let mut fronts = [(); 3].map(|()| Front::new());
    let nodes = members_behind(&fronts, &dir);
    for stopped in [1, 3] {
        await_watching(&nodes);
        for (number, front) in fronts.iter_mut().enumerate().take(stopped) {
            let (id, watcher) = (format!("m{number}"), &nodes[(number + 1) % 3]);
            let before = refusals(watcher, &id);
            front.proxy = None;
            wait_until("a refusal", || refusals(watcher, &id) > before);
        }
        fronts[..stopped].iter_mut().for_each(Front::start);
    }
    await_watching(&nodes);
    assert_eq!(nodes.iter().flat_map(Node::alarms).collect::<Vec<_>>(), [] as [Value; 0]);
}

#[test]
fn a_member_with_no_room_for_a_connection_is_not_condemned() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 3, NO_TIMEOUT);
    let limit = |node: &Node, descriptors: usize| {
        let flags = format!("--pid {} --nofile={descriptors}:", node.child.id());
        assert_eq!(dir.run("prlimit", &flags).code, 0);
    };
    // Its watchers come back and must connect anew.
    nodes.split_off(1).iter_mut().for_each(|node| assert!(node.end(Signal::SIGTERM).success()));
    limit(&nodes[0], 3);
    nodes.extend(
        ["m1", "m2"].map(|id| member(&dir, id, &format!("{NO_TIMEOUT} --log_level debug"))),
    );
    nodes[1..].iter().for_each(|node| node.await_more("hb_ping_sent", 20));
    limit(&nodes[0], 1024);
    await_watching(&nodes);
    assert_eq!(nodes.iter().flat_map(Node::alarms).collect::<Vec<_>>(), [] as [Value; 0]);
}

#[test]
fn an_embedded_member_has_crash_evidence_whatever_its_heartbeat() {
    let dir = Dir::new();
    let heartbeat = Settings::new(Duration::from_millis(50), Duration::from_secs(600));
    let config =
        MemberConfig::new(dir.path("embedded"), "127.0.0.1:0").quiet().heartbeat(heartbeat);
    let embedded = Member::start(config).unwrap();
    let flags = format!("{NO_TIMEOUT} --log_level debug --peers {}", embedded.local_addr());
    let other = member(&dir, "other", &flags);
    other.await_more("hb_ack_recv", 10);
    drop(other);
    wait_until("the death", || embedded.members().iter().any(|m| m.status == Status::Dead));
}
