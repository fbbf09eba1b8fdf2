//! `/events`, and hooks for the same.

use super::{await_watching, cluster, joining, launch, member};
use crate::support::{Dir, Line, Node, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::BufRead;

/// A stream of server-sent events.
pub(super) struct Stream(Line);

impl Stream {
    pub(super) fn open(node: &Node, query: &str, headers: &str) -> Self {
        let mut line = node.connect();
        line.send(format!(
            "GET /events?{query} HTTP/1.1\r\nAccept: text/event-stream\r\n{headers}\r\n"
        ));
        let head = line.reply(false);
        assert_eq!(head.header("Content-Type"), Some("text/event-stream"), "{head:?}");
        Self(line)
    }

    /// Null at its end.
    pub(super) fn next(&mut self) -> Value {
        let mut fields = String::new();
        for line in (&mut self.0.0).lines().map(Result::unwrap) {
            if let Some(data) = line.strip_prefix("data: ") {
                let event: Value = serde_json::from_str(data).unwrap();
                let [id, name] = ["cursor", "event"].map(|key| event[key].as_str().unwrap());
                assert_eq!(fields, format!("id: {id}event: {name}"));
                return event;
            }
            fields = if line.is_empty() { line } else { fields + &line };
        }
        Value::Null
    }

    /// Passes over suspicions, which come before some deaths and not others.
    fn expect(&mut self, name: &str) -> Value {
        let event =
            std::iter::repeat_with(|| self.next()).find(|it| it["event"] != "member_suspected");
        event.inspect(|event| assert_eq!(event["event"], name, "{event}")).unwrap()
    }
}

fn poll(node: &Node, cursor: &Value, query: &str) -> super::Reply {
    node.get(&format!("/events?since={}&{query}", cursor.as_str().unwrap()))
}

#[test]
fn a_stream_a_poll_the_log_and_a_hook_tell_the_same_life_of_a_member() {
    let dir = Dir::new();
    dir.script(
        "hook",
        r#"echo "$KVNODE_EVENT $KVNODE_PEER_ID $KVNODE_TAG_MY_ROLE $KVNODE_TAGS" >> hooked"#,
    );
    let debug = "--log_level debug";
    let mut nodes =
        vec![member(&dir, "a", &format!("{debug} --on_event ./hook --on_event_for all"))];
    let start = nodes[0].get("/events?timeout_ms=0").json();
    assert_eq!(start["events"], json!([]));
    let mut stream = Stream::open(&nodes[0], "tag=my-role", "");
    nodes.push(joining(&dir, "untagged", &nodes[0], debug));
    let flags = format!("{debug} --tag my-role=web");
    nodes.push(joining(&dir, "w", &nodes[0], &flags));
    let mut streamed = vec![stream.expect("member_joined")];
    await_watching(&nodes);

    nodes[2].end(Signal::SIGKILL);
    let death = stream.expect("declared_dead");
    assert_eq!((&death["id"], &death["tags"]), (&json!("w"), &json!({ "my-role": "web" })));
    assert!(["refused", "timeout"].contains(&death["cause"].as_str().unwrap()), "{death}");
    nodes[2] = launch(&dir, "w", &flags);
    streamed.extend([death, stream.expect("declared_alive"), stream.expect("member_restarted")]);
    nodes[2].http("PUT", "/tags", r#"{"my-role":"db"}"#);
    streamed.push(stream.expect("member_tags_changed"));
    assert_eq!(streamed[4]["previous_tags"]["my-role"], "web");
    nodes[2].end(Signal::SIGTERM);
    streamed.push(stream.expect("member_left"));
    nodes[0].http("POST", "/members/retire", r#"{"id":"w"}"#);
    streamed.push(stream.expect("member_retired"));

    let polled = poll(&nodes[0], &start["cursor"], "").json();
    let of_w = |event: &&Value| event["id"] == "w" && event["event"] != "member_suspected";
    assert!(polled["events"].as_array().unwrap().iter().filter(of_w).eq(&streamed));
    assert_eq!(polled["events"][0]["id"], "untagged");
    assert_eq!(poll(&nodes[0], &polled["cursor"], "timeout_ms=0").json()["events"], json!([]));
    for event in &streamed {
        let name = event["event"].as_str().unwrap();
        let is_same = |line: &Value| {
            line["extra"]["mono_us"] == event["mono_us"] && line["extra"]["tags"] == event["tags"]
        };
        wait_until("the log", || nodes[0].events(name).iter().any(is_same));
        let hooked =
            format!("{name} w {} {}\n", event["tags"]["my-role"].as_str().unwrap(), event["tags"]);
        wait_until(&hooked, || dir.read("hooked").contains(&hooked));
    }
}

#[test]
fn a_pause_is_a_death_and_a_return_and_no_restart_and_hooks_get_only_those_unasked() {
    let dir = Dir::new();
    let nodes = cluster(&dir, 2, "--on_event echo~$KVNODE_NODE_ID~$KVNODE_EVENT>>hooked");
    let mut stream = Stream::open(&nodes[0], "", "");
    nodes[1].suspend();
    assert_eq!(stream.expect("declared_dead")["cause"], "timeout");
    nodes[1].signal(Signal::SIGCONT);
    stream.expect("declared_alive");
    nodes[1].signal(Signal::SIGTERM);
    stream.expect("member_left");
    wait_until("the hook", || dir.read("hooked") == "m0 declared_dead\nm0 declared_alive\n");
    nodes[0].signal(Signal::SIGTERM);
    assert_eq!(stream.next(), Value::Null);
}

#[test]
fn a_consumer_resumes_without_a_gap_or_is_told_of_one_and_one_that_never_reads_delays_nobody() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--log_level error");
    let start = a.get("/events?members=1").json();
    assert_eq!(start["members"][0]["id"], "a");
    let _stuck = Stream::open(&a, "", "");
    let mut quick = Stream::open(&a, "members=1", "");
    assert_eq!(quick.next()["members"][0]["id"], "a");
    let mut changes = a.connect();
    let mut cursors = Vec::new();
    for n in 0..10_002 {
        let tags = json!({ "n": n.to_string(), "padding": "x".repeat(400) }).to_string();
        changes.send(format!("PUT /tags HTTP/1.1\r\nContent-Length: {}\r\n\r\n{tags}", tags.len()));
        assert_eq!(changes.reply(true).status, 200);
        let mut event = quick.next();
        assert_eq!(event["tags"]["n"], n.to_string());
        cursors.push(event["cursor"].take());
    }
    assert_eq!(poll(&a, &cursors[0], "").status, 410);
    let page = poll(&a, &cursors[1], "").json();
    assert_eq!((&page["events"][0]["tags"]["n"], &page["cursor"]), (&json!("2"), &cursors[1001]));
    assert_eq!(a.get("/events?since=nonsense").status, 400);

    let resume = |cursor: &Value| {
        let since = format!("since={}", start["cursor"].as_str().unwrap());
        Stream::open(&a, &since, &format!("Last-Event-ID: {}\r\n", cursor.as_str().unwrap())).next()
    };
    assert_eq!(resume(&cursors[9999])["tags"]["n"], "10000");
    let gap = resume(&cursors[0]);
    assert_eq!((&gap["event"], &gap["members"][0]["tags"]["n"]), (&json!("gap"), &json!("10001")));
}

#[test]
fn streams_have_a_limit_of_their_own_and_leave_room_for_clients() {
    let dir = Dir::new();
    let a = launch(&dir, "a", "--max_connections 3");
    assert_eq!(Stream::open(&a, "timeout_ms=1", "").next(), Value::Null);
    wait_until("its place", || a.get("/metrics").body.contains("kvnode_subscribers 0"));
    let _streams = [(); 3].map(|()| Stream::open(&a, "", ""));
    wait_until("a refusal", || a.get("/events?stream=1").body.contains("too many streams"));
    wait_until("a client", || a.get("/metrics").body.contains("kvnode_subscribers 3"));
}
