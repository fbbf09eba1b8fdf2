use super::member;
use crate::support::{Dir, Line, Node, wait_for};
use std::io::{BufRead, Write};
use std::net::Shutdown;

/// Longer than any test waits.
const WATCH: &str = "GET /watch?prefix=w/&timeout_ms=300000 HTTP/1.1\r\n\r\n";
const HEALTH: &str = "GET /health HTTP/1.1\r\n\r\n";

/// A connection that holds one of the places for clients, once one is free.
fn admitted(node: &Node) -> Line {
    wait_for("a free place", || {
        let mut line = node.connect();
        line.send(HEALTH);
        (line.reply(true).status == 200).then_some(line)
    })
}

#[test]
fn a_watch_gives_up_its_place_when_its_client_goes_whatever_was_sent_behind_it() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--max_connections 4");
    // The last is more than the sockets hold, so that the close waits behind it.
    for behind in [String::new(), HEALTH.into(), WATCH.repeat(3), WATCH.repeat(200_000)] {
        let lines: Vec<_> = (0..4).map(|_| admitted(&a)).collect();
        for mut line in lines {
            line.send(WATCH);
            let stream = line.0.get_mut();
            stream.set_nonblocking(true).unwrap();
            let _ = stream.write(behind.as_bytes());
        }
    }
    let _all_places: Vec<_> = (0..4).map(|_| admitted(&a)).collect();
}

#[test]
fn a_request_behind_a_watch_waits_its_turn() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let cursor = a.get("/watch?timeout_ms=0").json()["cursor"].as_str().unwrap().to_owned();
    let mut line = a.connect();
    line.send(WATCH.replace('?', &format!("?since={cursor}&")));
    // Each of these gives the first watch the time to look at its socket.
    a.get("/watch?timeout_ms=100");
    line.send("GET /kv/w/k HTTP/1.1\r\n\r\n");
    a.get("/watch?timeout_ms=300");
    a.http("PUT", "/kv/other", "1");
    a.http("PUT", "/kv/w/k", "2");
    assert_eq!(line.reply(true).json()["changes"][0]["path"], "w/k");
    assert_eq!(line.reply(true).body, "2");
}

#[test]
fn a_half_closed_client_gets_a_cursor_without_the_wait_and_its_other_answers() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut line = a.connect();
    line.send(WATCH);
    a.get("/watch?timeout_ms=100");
    line.send(HEALTH);
    line.0.get_ref().shutdown(Shutdown::Write).unwrap();
    let answer = line.reply(true).json();
    assert_eq!(answer["changes"], serde_json::json!([]));
    assert_eq!(line.reply(true).json()["status"], "ok");
    assert!(line.0.fill_buf().unwrap().is_empty());

    a.http("PUT", "/kv/w/k", "1");
    let resumed = a.get(&format!("/watch?since={}", answer["cursor"].as_str().unwrap()));
    assert_eq!(resumed.json()["changes"][0]["path"], "w/k");
}
