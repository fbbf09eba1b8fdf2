//! Several tokens, read-only ones, and reloading them.

use super::events::Stream;
use super::{cluster, member};
use crate::support::{Dir, KVNODE, Node, wait_until};
use nix::sys::signal::Signal;
use serde_json::Value;

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}\r\n")
}

fn status(node: &Node, token: &str, method: &str, target: &str) -> u16 {
    node.http_with(method, target, &bearer(token), "{}").status
}

#[test]
fn a_read_only_token_reads_everything_and_changes_nothing() {
    let dir = Dir::new();
    dir.write("client", "writer");
    dir.write("read", "reader");
    let a = member(&dir, "a", "--client_token_file client --read_token_file read");
    assert_eq!(status(&a, "writer", "PUT", "/kv/k"), 201);
    for target in ["/kv/k", "/kv/", "/members", "/tags", "/metrics", "/events?timeout_ms=0"] {
        assert_eq!(status(&a, "reader", "GET", target), 200, "{target}");
    }
    assert_eq!(status(&a, "reader", "POST", "/members/pairs_by_time"), 200);
    for write in [
        "PUT /kv/k",
        "DELETE /kv/?prefix=k",
        "PATCH /tags",
        "POST /members/join",
        "DELETE /members/leave",
    ] {
        let (method, target) = write.split_once(' ').unwrap();
        assert_eq!(status(&a, "reader", method, target), 403, "{write}");
    }
    let flags = "--role member --port 0 --data_dir d --read_token_file read";
    dir.run(KVNODE, flags).assert_refused(2, "needs a client token");
    dir.run(KVNODE, &format!("{flags} --client_token_file read")).assert_refused(2, "must differ");
}

#[test]
fn a_reload_withdraws_a_token_even_from_an_open_stream_and_a_bad_file_changes_nothing() {
    let dir = Dir::new();
    dir.write("client", "old\nnew\n");
    let a = member(&dir, "a", "--client_token_file client");
    let mut stream = Stream::open(&a, "", &bearer("old"));
    let mut poll = a.connect();
    poll.send(format!("GET /events HTTP/1.1\r\n{}\r\n", bearer("old")));
    for (count, bad) in [(1, ""), (2, "new\ntop secret\n"), (3, "#old\n")] {
        dir.write("client", bad);
        a.signal(Signal::SIGHUP);
        let message = a.await_event("reload_failed", count)["extra"]["message"].to_string();
        assert!(message.contains("token") && !message.contains("secret"), "{message}");
        assert_eq!(
            ["old", "new", ""].map(|token| status(&a, token, "GET", "/kv/")),
            [200, 200, 401]
        );
    }
    let metrics = || a.http_with("GET", "/metrics", &bearer("new"), "").body;
    assert!(metrics().contains("\nkvnode_reload_failed 1"));
    dir.write("client", "new\n");
    a.reload();
    assert!(metrics().contains("\nkvnode_reload_failed 0"));
    assert_eq!(["old", "new"].map(|token| status(&a, token, "GET", "/kv/")), [401, 200]);
    a.http_with("PUT", "/tags", &bearer("new"), r#"{"secret":"1"}"#);
    assert_eq!(stream.next(), Value::Null);
    assert_eq!(poll.reply(true).status, 401);
}

#[test]
fn only_the_member_that_its_peers_refuse_is_not_ready_and_only_until_it_is_mended() {
    let dir = Dir::new();
    dir.write("cluster", "right");
    let nodes = cluster(&dir, 3, "--cluster_token_file cluster");
    dir.write("cluster", "wrong");
    nodes[2].reload();
    wait_until("the refusal", || nodes[2].get("/ready").body.contains("token is wrong"));
    for good in &nodes[..2] {
        good.await_event("peer_refused", 1);
        assert_eq!(good.get("/ready").status, 200);
    }
    dir.write("cluster", "wrong\nright");
    nodes[2].reload();
    wait_until("its return", || nodes[2].get("/ready").status == 200);
}
