//! The pair's line protocol.

use crate::support::{Dir, FDLAB, wait_until};
use serde_json::{Value, json};

fn ping() -> Value {
    json!({ "type": "HEARTBEAT_PING", "seq": 7 })
}

#[test]
fn both_roles_answer_pings_gets_and_sets_from_maps_of_their_own() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let a = dir.node("a", &format!("--role detector --peer_addr {}", b.address()));
    for node in [&a, &b] {
        let (mut line, get) = (node.connect(), json!({ "type": "KV_GET", "key": "k" }));
        assert_eq!(line.call(ping())["seq"], 7);
        assert_eq!(
            line.call(get.clone()),
            json!({ "type": "KV_GET_RESP", "key": "k", "value": null, "ok": false })
        );
        assert_eq!(
            line.call(json!({ "type": "KV_SET", "key": "k", "value": "" })),
            json!({ "type": "KV_SET_RESP", "key": "k", "ok": true })
        );
        assert_eq!(
            line.call(get),
            json!({ "type": "KV_GET_RESP", "key": "k", "value": "", "ok": true })
        );
        assert_eq!(node.await_event("kv_resp", 3)["extra"]["ok"], true);
    }
}

#[test]
fn messages_may_be_split_joined_spaced_or_wrong() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let mut line = b.connect();
    line.send("nonsense\n{ \"x\": 1, \"type\" : \"HEARTBEAT_PING\" }\r\n{\"type\":\"KV_G");
    assert_eq!(line.receive()["type"], "ERROR");
    assert_eq!(line.receive()["type"], "HEARTBEAT_ACK");
    line.send("ET\",\"key\":\"\\u00e9\"}\n");
    assert_eq!(line.receive()["key"], "é");
    line.send(format!(
        "{{\"type\":\"HEARTBEAT_PING\",\"deep\":{}{}}}\n",
        "[".repeat(100_000),
        "]".repeat(100_000)
    ));
    assert_eq!(line.receive()["type"], "HEARTBEAT_ACK");
}

#[test]
fn a_line_over_the_limit_gets_an_error_and_a_close() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let mut line = b.connect();
    line.send("x".repeat(1024 * 1024 + 100));
    assert!(line.receive()["error"].as_str().unwrap().contains("longer than"));
    assert_eq!(line.receive(), Value::Null);
    assert_eq!(b.connect().call(ping())["seq"], 7);
}

#[test]
fn a_full_store_and_a_full_listener_refuse_and_recover() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored --max_store_mb 1 --max_connections 1");
    let mut line = b.connect();
    let mut set = |key| {
        line.call(json!({ "type": "KV_SET", "key": key, "value": "v".repeat(600_000) }))["ok"]
            .clone()
    };
    assert_eq!([set("a"), set("b"), set("a")], [true, false, true]);
    assert!(b.connect().receive()["error"].as_str().unwrap().contains("too many connections"));
    drop(line);
    wait_until("a free place", || {
        dir.run(FDLAB, &format!("kv set k v --addr {}", b.address())).code == 0
    });
}

#[test]
fn the_small_client_sets_gets_and_fails_on_a_miss() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    dir.fdlab(&format!("kv set k -1~two --addr localhost:{}", b.port));
    assert_eq!(dir.fdlab(&format!("kv get k --addr {}", b.address())).stdout, "-1 two\n");
    dir.run(FDLAB, &format!("kv get other --addr {}", b.address()))
        .assert_refused(1, "no such key");
}
