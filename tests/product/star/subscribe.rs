//! `SUBSCRIBE`, and workers' tags.

use super::{TIMING, ping};
use crate::support::{Dir, Line, Node, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::collections::BTreeSet;

fn subscribe(leader: &Node, since: &Value) -> (Line, Value) {
    let mut line = leader.connect();
    let first = line.call(json!({ "type": "SUBSCRIBE", "since": since }));
    (line, first)
}

fn next(line: &mut Line) -> Value {
    std::iter::repeat_with(|| line.receive()).find(|it| it["type"] != "KEEPALIVE").unwrap()
}

#[test]
fn a_subscriber_has_the_table_and_then_each_worker_s_life_with_its_tags() {
    let dir = Dir::new();
    let hook = "--on_event echo~$KVNODE_EVENT~$KVNODE_TAG_ROLE>>hooked --on_event_for worker_left";
    let leader = dir.node("leader", &format!("--role leader {TIMING} {hook}"));
    let start = |role: &str| {
        dir.write("w.json", json!({ "tag": { "role": role } }).to_string());
        dir.node(
            "w",
            &format!(
                "--role worker --id w --peer_addr {} {TIMING} --config w.json",
                leader.address()
            ),
        )
    };
    let mut worker = start("web");
    leader.await_event("worker_registered", 1);
    let (mut line, table) = subscribe(&leader, &Value::Null);
    assert_eq!([&table["type"], &table["workers"][0]["tags"]["role"]], ["SUBSCRIBED", "web"]);
    assert!(dir.fdlab(&format!("workers --addr {}", leader.address())).stdout.contains("role=web"));
    let mut expect = |name: &str, role: &str| {
        let event = next(&mut line);
        assert_eq!(
            [&event["event"], &event["worker_id"], &event["tags"]["role"]],
            [name, "w", role]
        );
        event
    };
    dir.write("w.json", r#"{"tag": {"role": "db"}}"#);
    worker.signal(Signal::SIGHUP);
    expect("worker_tags_changed", "db");
    worker.end(Signal::SIGKILL);
    let death = expect("declared_dead", "db");
    assert_eq!(death["cause"], "timeout");
    worker = start("cache");
    let registered = expect("worker_registered", "cache");
    worker.end(Signal::SIGTERM);
    expect("worker_left", "cache");
    wait_until("the hook", || dir.read("hooked") == "declared_dead db\nworker_left cache\n");

    let (mut again, first) = subscribe(&leader, &death["cursor"]);
    assert_eq!((first["type"].as_str(), next(&mut again)), (Some("RESUMED"), registered));
    assert_eq!(subscribe(&leader, &json!("0-0")).1["gap"], true);
    assert_eq!(subscribe(&leader, &json!("nonsense")).1["type"], "ERROR");
}

#[test]
fn a_ping_without_tags_keeps_them_a_restart_does_not_and_bad_ones_are_refused() {
    let dir = Dir::new();
    let leader = dir.node("leader", "--role leader --preset conservative");
    let mut line = leader.connect();
    let mut tags_after = |generation, tags: Value| {
        let mut message = ping("w", generation);
        message["tags"] = tags;
        let answer = line.call(message);
        let listed = line.call(json!({ "type": "WORKERS" }));
        answer.get("error").unwrap_or(&listed["workers"][0]["tags"]).clone()
    };
    assert_eq!(tags_after(1, json!({ "a": "1" })), json!({ "a": "1" }));
    assert!(tags_after(1, json!({ "a": 1 })).as_str().unwrap().contains("tags"));
    assert_eq!(tags_after(1, Value::Null), json!({ "a": "1" }));
    assert_eq!(tags_after(1, json!(["its own field"])), json!({ "a": "1" }));
    leader.await_event("worker_tags_ignored", 1);
    assert_eq!(tags_after(2, Value::Null), Value::Null);
}

#[test]
fn the_table_and_the_events_that_follow_it_neither_overlap_nor_leave_a_gap() {
    const WORKERS: usize = 3000;
    let dir = Dir::new();
    let leader = dir.node("leader", "--role leader --hb_timeout_ms 600000 --log_level error");
    let mut line = leader.connect();
    std::thread::scope(|scope| {
        for worker in 0..WORKERS {
            line.call(ping(&worker.to_string(), 1));
            if worker % 300 != 0 {
                continue;
            }
            scope.spawn(|| {
                let (mut events, table) = subscribe(&leader, &Value::Null);
                let id = |worker: &Value| worker["worker_id"].to_string();
                let mut known: BTreeSet<_> =
                    table["workers"].as_array().unwrap().iter().map(id).collect();
                while known.len() < WORKERS {
                    assert!(known.insert(id(&next(&mut events))));
                }
            });
        }
    });
}
