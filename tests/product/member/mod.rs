//! Real members.

mod access;
mod backup;
mod clusters;
mod conditions;
mod crashes;
mod durability;
mod embedded;
mod events;
mod http;
mod isolation;
mod links;
mod membership;
mod operating;
mod pauses;
mod properties;
mod seeds;
mod stopping;
mod store;
mod tags;
mod timeouts;
#[cfg(feature = "tls")]
mod tls;
mod tokens;
mod unsupported;
mod watch;

use crate::support::{Dir, Line, Node, wait_until};
use nix::sys::signal::Signal;
use serde_json::Value;
use std::io::{BufRead, Read};

/// Quick rounds, and limits that a loaded machine does not trip.
const FLAGS: &str = "--role member --gossip_interval_ms 100 --suspect_beats 100 --dead_beats 200 --hb_timeout_ms 2000";

/// Starts a member without waiting for it to join.
fn launch(dir: &Dir, id: &str, flags: &str) -> Node {
    dir.node(id, &format!("{FLAGS} --id {id} --data_dir {id} {flags}"))
}

fn member(dir: &Dir, id: &str, flags: &str) -> Node {
    let node = launch(dir, id, flags);
    wait_until("a member to be ready", || node.get("/ready").status == 200);
    node
}

fn joining(dir: &Dir, id: &str, seed: &Node, flags: &str) -> Node {
    member(dir, id, &format!("--peers {} {flags}", seed.address()))
}

/// Waits until each lists all, and has had acks from those that it watches. It needs the debug log.
fn await_watching(nodes: &[Node]) {
    for node in nodes {
        wait_until("full views", || {
            let list = node.get("/members").json();
            let is_alive = |entry: &&Value| entry["status"] == "alive";
            list.as_array().unwrap().iter().filter(is_alive).count() == nodes.len()
        });
    }
    for node in nodes {
        node.await_more("hb_ack_recv", 3 * (nodes.len() - 1).min(3));
    }
}

/// Members `m0`, `m1` and so on, once they watch each other.
fn cluster(dir: &Dir, size: usize, flags: &str) -> Vec<Node> {
    let flags = format!("--log_level debug {flags}");
    let mut nodes = vec![member(dir, "m0", &flags)];
    for number in 1..size {
        nodes.push(joining(dir, &format!("m{number}"), &nodes[0], &flags));
    }
    await_watching(&nodes);
    nodes
}

/// A member's HTTP response.
#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Reply {
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

impl Line {
    fn reply(&mut self, with_body: bool) -> Reply {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(self.0.read_line(&mut head).unwrap() > 0, "closed after {head:?}");
        }
        let mut reply = Reply { status: head[9..12].parse().unwrap(), head, body: String::new() };
        let length = reply
            .header("Content-Length")
            .filter(|_| with_body)
            .map_or(0, |length| length.parse().unwrap());
        (&mut self.0).take(length).read_to_string(&mut reply.body).unwrap();
        reply
    }
}

impl Node {
    fn http_with(&self, method: &str, target: &str, headers: &str, body: &str) -> Reply {
        let mut line = self.connect();
        line.send(format!(
            "{method} {target} HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        line.reply(true)
    }

    fn http(&self, method: &str, target: &str, body: &str) -> Reply {
        self.http_with(method, target, "", body)
    }

    fn get(&self, target: &str) -> Reply {
        self.http("GET", target, "")
    }

    /// Sends SIGHUP, and waits until it has new credentials.
    fn reload(&self) {
        let before = self.events("credentials_reloaded").len();
        self.signal(Signal::SIGHUP);
        self.await_event("credentials_reloaded", before + 1);
    }

    /// Every suspicion and death that it has logged.
    fn alarms(&self) -> Vec<Value> {
        [self.events("member_suspected"), self.events("declared_dead")].concat()
    }

    fn listed(&self, id: &str) -> Value {
        self.get("/members?all=1")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["id"] == id)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    fn await_status(&self, id: &str, status: &str) {
        wait_until(&format!("{id} to be {status}"), || self.listed(id)["status"] == status);
    }

    #[track_caller]
    fn await_value(&self, key: &str, value: Option<&str>) {
        wait_until(&format!("{key} to be {value:?}"), || {
            Some(self.get(&format!("/kv/{key}")))
                .filter(|reply| reply.status == 200)
                .map(|reply| reply.body)
                .as_deref()
                == value
        });
    }
}
