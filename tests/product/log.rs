//! The log, when the disk misbehaves.

use crate::support::{Dir, KVNODE, listener, read_log, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::process::Stdio;

#[test]
fn it_is_appended_to_after_a_torn_line_and_reopened_on_sighup() {
    let dir = Dir::new();
    dir.write("b.jsonl", "{\"torn");
    let mut b = dir.node("b", "--role monitored");
    assert!(dir.read("b.jsonl").starts_with("{\"torn\n{"));
    std::fs::rename(&b.log, dir.path("old.jsonl")).unwrap();
    b.signal(Signal::SIGHUP);
    wait_until("a new log", || b.log.exists());
    assert!(b.end(Signal::SIGTERM).success());
    assert_eq!(
        read_log(&b.log).iter().map(|line| &line["event"]).collect::<Vec<_>>(),
        ["node_stop"]
    );
}

#[test]
fn the_run_id_comes_from_the_flag_then_the_environment() {
    for (flags, expected) in [("--run_id flag", "flag"), ("", "env")] {
        let dir = Dir::new();
        let mut command =
            dir.command(KVNODE, &format!("--role monitored --port 0 --log_path b.jsonl {flags}"));
        command.env("RUN_ID", "env");
        assert_eq!(dir.start("b", command).events("node_start")[0]["run_id"], expected);
    }
}

#[test]
fn a_blocked_log_under_a_flood_keeps_the_verdict_and_counts_the_rest() {
    let (dir, (_socket, peer)) = (Dir::new(), listener());
    let flags = format!(
        "--role detector --port 0 --peer_addr {peer} --hb_timeout_ms 2000 --on_event touch~declared"
    );
    let mut child =
        dir.command(KVNODE, &flags).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let port = lines.next().unwrap()["extra"]["port"].as_u64().unwrap() as u16;
    let mut client =
        crate::support::Line::new(std::net::TcpStream::connect(("127.0.0.1", port)).unwrap());
    for _ in 0..120 {
        client.send(format!("{}\n", json!({ "type": "KV_GET", "key": "k" })).repeat(100));
        (0..100).for_each(|_| assert_eq!(client.receive()["ok"], false));
    }
    wait_until("the verdict, while nobody reads the log", || dir.path("declared").exists());
    kvnode_support::os::process::signal(child.id(), Signal::SIGTERM).unwrap();
    let rest: Vec<_> = lines.collect();
    assert!(child.wait().unwrap().success());
    let count = |wanted: &[&str]| {
        rest.iter().filter(|line| wanted.iter().any(|event| line["event"] == *event)).count() as u64
    };
    let dropped = rest.last().unwrap()["extra"]["dropped"].as_u64().unwrap();
    assert_eq!((count(&["declared_dead"]), count(&["kv_get", "kv_resp"]) + dropped), (1, 24_000));
    assert!(dropped > 0 && count(&["log_dropped"]) > 0);
}

#[test]
fn a_full_disk_leaves_whole_lines_and_shows_the_verdict_on_stderr() {
    let (dir, (_socket, peer)) = (Dir::new(), listener());
    let flags = format!(
        "--role detector --port 0 --log_path a.jsonl --peer_addr {peer} --hb_interval_ms 5 --hb_timeout_ms 1500"
    );
    // Stderr goes through a pipe, which the limit on file size does not touch.
    let command = dir.shell(&format!("mkfifo p; cat p > errors & ulimit -f 4; exec {KVNODE} {flags} --on_event 'mkdir declared' 2> p"));
    let mut a = dir.start("a", command);
    wait_until("the verdict", || dir.path("declared").exists());
    assert!(a.end(Signal::SIGTERM).success());
    assert_eq!(read_log(&a.log).len(), dir.read("a.jsonl").lines().count());
    wait_until("the report", || dir.read("errors").contains("node_stop"));
    assert!((dir.read("errors") + &dir.read("a.jsonl")).contains("\"declared_dead\""));
    assert!(dir.read("errors").contains("events were dropped"));
}
