//! The long waits after which a member lets go of a client. `just test-slow` runs them.

use super::member;
use crate::support::{Dir, Node};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// Sends `request` and then nothing. The member must close after `seconds`, and no sooner.
/// Returns what it answered.
fn answer_until_closed(node: &Node, request: &str, seconds: u64) -> String {
    let started = Instant::now();
    let mut stream = TcpStream::connect(node.address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(seconds + 20))).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(started.elapsed() >= Duration::from_secs(seconds), "{:?}", started.elapsed());
    answer
}

#[test]
#[ignore = "takes half a minute"]
fn slow_body_gets_408_after_30_seconds_and_writes_nothing() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let answer = answer_until_closed(&a, "PUT /kv/k HTTP/1.1\r\nContent-Length: 2\r\n\r\n1", 30);
    assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
    assert_eq!(a.get("/kv/k").status, 404);
}

#[test]
#[ignore = "takes a minute"]
fn slow_http_client_is_closed_after_60_idle_seconds() {
    let dir = Dir::new();
    let answer = answer_until_closed(&member(&dir, "a", ""), "GET /health HTTP/1.1\r\n\r\n", 60);
    assert!(answer.starts_with("HTTP/1.1 200") && answer.matches("HTTP/1.1").count() == 1);
}

#[test]
#[ignore = "takes a minute"]
fn slow_pinger_is_closed_after_60_idle_seconds() {
    let dir = Dir::new();
    let answer = answer_until_closed(&member(&dir, "a", ""), "{\"type\":\"HEARTBEAT_PING\"}\n", 60);
    assert!(answer.contains("HEARTBEAT_ACK"), "{answer}");
}
