//! Each program as a detector, against a peer that the test plays.

use async_baseline::clock::{self, US};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

const TOKIO: &str = env!("CARGO_BIN_EXE_async-baseline");
const SMOL: &str = env!("CARGO_BIN_EXE_async-baseline-smol");
const URING: &str = env!("CARGO_BIN_EXE_async-baseline-uring");
const TIMEOUT_MS: u64 = 15;
const PATIENCE: Duration = Duration::from_secs(30);
const SETTINGS: [&str; 3] = [
    "--check_mode tick",
    "--check_mode deadline",
    "--check_mode deadline --ack_time kernel --log_writer prompt --check_interval_ms 60000",
];

/// A process that ends with the test, even one that fails.
struct Node(Child);

/// A running detector, and the peer's end of its connection.
struct Pair {
    _node: Node,
    events: Receiver<Value>,
    peer: TcpStream,
}

impl Pair {
    fn start(program: &str, flags: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let flags = format!(
            "--role detector --port 0 --peer_addr {address} --recover --hb_interval_ms 5 \
             --hb_timeout_ms {TIMEOUT_MS} {flags}"
        );
        let mut node = Command::new(program)
            .args(flags.split_whitespace())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let log = BufReader::new(node.stdout.take().unwrap());
        let _node = Node(node);
        let (sender, events) = mpsc::channel();
        thread::spawn(move || {
            let mut parsed = log.lines().map_while(|line| serde_json::from_str(&line.ok()?).ok());
            parsed.try_for_each(|event| sender.send(event))
        });
        // A ping proves that there is a connection to accept. The first verdict may come before it.
        let mut awaited = vec!["hb_ping_sent", "declared_dead"];
        while !awaited.is_empty() {
            let event: Value = events.recv_timeout(PATIENCE).expect("the node logs");
            awaited.retain(|name| event["event"] != *name);
        }
        let peer = listener.accept().unwrap().0;
        peer.set_nodelay(true).unwrap();
        Self { _node, events, peer }
    }

    /// Waits for the next verdict, which must be this one, and gives its time.
    fn verdict_us(&self, name: &str) -> u64 {
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < PATIENCE, "no {name}");
            let event = self.events.recv_timeout(PATIENCE).expect("the node logs");
            if event["event"].as_str().unwrap().starts_with("declared_") {
                assert_eq!(event["event"], name);
                return event["extra"]["mono_us"].as_u64().unwrap();
            }
        }
    }

    /// Returns the time just before the send.
    fn ack_us(&mut self) -> u64 {
        let sent_us = clock::now() / US;
        self.peer.write_all(b"{\"type\":\"HEARTBEAT_ACK\",\"seq\":1}\n").unwrap();
        sent_us
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn dies_and_returns(program: &str, own_flags: &str) {
    for settings in SETTINGS {
        let mut pair = Pair::start(program, &format!("{settings} {own_flags}"));
        for _ in 0..10 {
            let sent_us = pair.ack_us();
            assert!(pair.verdict_us("declared_alive") >= sent_us);
            assert!(
                pair.verdict_us("declared_dead") >= sent_us + TIMEOUT_MS * 1000,
                "early: {settings}"
            );
        }
        // A flood of garbage does not hold the verdict off.
        pair.ack_us();
        let mut peer = pair.peer.try_clone().unwrap();
        let garbage = format!("{}\n", "x".repeat(999)).repeat(64);
        thread::spawn(move || while peer.write_all(garbage.as_bytes()).is_ok() {});
        pair.verdict_us("declared_alive");
        pair.verdict_us("declared_dead");
    }
}

#[test]
fn on_tokio_a_peer_dies_and_returns() {
    for flags in ["--timer wheel", "--timer timerfd", "--timer timerfd --runtime multi"] {
        dies_and_returns(TOKIO, flags);
    }
}

#[test]
fn on_smol_a_peer_dies_and_returns() {
    dies_and_returns(SMOL, "");
}

#[test]
fn on_io_uring_a_peer_dies_and_returns_or_the_refusal_is_clear() {
    if io_uring::IoUring::new(256).is_ok() {
        return dies_and_returns(URING, "");
    }
    let output = Command::new(URING).args(["--role", "monitored", "--port", "0"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(stderr.lines().last().unwrap().contains("the kernel refuses io_uring"), "{stderr}");
}

#[test]
fn only_tokio_takes_its_own_flags() {
    for program in [SMOL, URING] {
        for flag in ["--timer=timerfd", "--runtime=multi"] {
            let output = Command::new(program).arg(flag).output().unwrap();
            assert_eq!(output.status.code(), Some(2));
            assert!(String::from_utf8_lossy(&output.stderr).contains("only to tokio"));
        }
    }
}
