//! What a node that was given no token lets others do.

use crate::support::{Dir, KVNODE};
use serde_json::json;

#[test]
fn a_leader_beyond_loopback_needs_a_token_or_the_word() {
    let dir = Dir::new();
    for host in ["0.0.0.0", "::"] {
        let ran = dir.run(KVNODE, &format!("--role leader --port 0 --bind {host}"));
        ran.assert_refused(2, "--cluster_token_file, or --insecure");
    }
}

#[test]
fn a_security_flag_that_would_have_no_effect_is_a_usage_error() {
    let dir = Dir::new();
    let worker = "--role worker --id w --peer_addr 127.0.0.1:1";
    for (role, flag) in [
        ("--role monitored --port 0", "--cluster_token_file t"),
        ("--role detector --port 0 --peer_addr 127.0.0.1:1", "--tls_ca_file t"),
        (worker, "--client_token_file t"),
        (worker, "--insecure"),
    ] {
        dir.run(KVNODE, &format!("{role} {flag}")).assert_refused(2, "has no effect");
    }
}

#[test]
fn what_a_web_page_posts_is_not_obeyed() {
    let dir = Dir::new();
    let [pair, leader] =
        ["monitored", "leader"].map(|role| dir.node(role, &format!("--role {role}")));
    for (node, message) in [
        (&pair, json!({ "type": "KV_SET", "key": "x", "value": "page" })),
        (&leader, json!({ "type": "WORKER_PING", "worker_id": "page" })),
    ] {
        let mut line = node.connect();
        line.send(format!("POST / HTTP/1.1\r\nOrigin: https://other.example\r\n\r\n{message}\n"));
        assert!(line.receive()["error"].as_str().unwrap().contains("no HTTP"));
        assert!(line.receive().is_null());
    }
    assert_eq!(pair.connect().call(json!({ "type": "KV_GET", "key": "x" }))["ok"], false);
    assert_eq!(leader.connect().call(json!({ "type": "WORKERS" }))["count"], 0);
}
