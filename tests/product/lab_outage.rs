//! Outages as `fdlab` causes them, and advice from a log that has them.

use crate::support::{Dir, FDLAB, Line, fixed_port, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, ErrorKind};
use std::net::TcpStream;
use std::process::{Child, Stdio};

/// `fdlab proxy` on a port that the kernel chose.
struct RunningProxy {
    child: Child,
    address: String,
}

impl RunningProxy {
    fn start(dir: &Dir, flags: &str) -> Self {
        let mut command = dir.command(FDLAB, &format!("proxy --port 0 {flags}"));
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut said = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut said).unwrap();
        Self { child, address: said.split(' ').nth(1).unwrap().into() }
    }
}

impl Drop for RunningProxy {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn an_injected_outage_inside_the_promise_is_survived_only_with_recovery() {
    // TCP sends again after about 3.3 s, and next after 6.6 s.
    let trial = "inject --json --hb_interval_ms 50 --hb_timeout_ms 6000 --warmup_ms 200 --fault outage:4000 --observe_ms 6900";
    let cases = [
        ("--node_args --recover", "survived"),
        ("--node_args --recover --delay_ms 30", "survived"),
        ("", "false_positive"),
    ];
    std::thread::scope(|scope| {
        for (flags, outcome) in cases {
            scope.spawn(move || {
                let result = Dir::new().fdlab(&format!("{trial} {flags}")).json();
                assert_eq!(result["outcome"], outcome, "{flags}");
            });
        }
    });
}

#[test]
fn the_proxy_repeats_its_outages_and_replay_finds_them() {
    let dir = Dir::new();
    let b = dir.node("b", "--role monitored");
    let proxy = RunningProxy::start(
        &dir,
        &format!("--to {} --outage_ms 700 --outage_every_ms 1500", b.address()),
    );
    let flags = "--role detector --recover --hb_interval_ms 50 --hb_timeout_ms 500";
    let mut a = dir.node("a", &format!("{flags} --peer_addr {}", proxy.address));
    a.await_event("declared_alive", 3);
    a.end(Signal::SIGTERM);
    // The first may have come before any ack.
    assert!(dir.fdlab("replay a.jsonl --json").json()["outages"].as_u64() >= Some(2));

    for (flags, cause) in [
        ("--outage_every_ms 9", "without --outage_ms"),
        ("--outage_ms 9 --outage_every_ms 9", "--outage_every_ms"),
    ] {
        dir.run(FDLAB, &format!("proxy --port 0 --to {} {flags}", b.address()))
            .assert_refused(2, cause);
    }
}

#[test]
fn the_proxy_refuses_connections_for_as_long_as_its_target_does() {
    let (dir, port) = (Dir::new(), fixed_port());
    let proxy = RunningProxy::start(&dir, &format!("--to 127.0.0.1:{port}"));
    let connect = || TcpStream::connect(&proxy.address);
    for _ in 0..2 {
        wait_until("a refusal", || {
            connect().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        });
        let _b = dir.node("b", &format!("--role monitored --port {port}"));
        let mut line = Line::new(wait_for("the port to open", || connect().ok()));
        assert_eq!(line.call(json!({ "type": "HEARTBEAT_PING" }))["type"], "HEARTBEAT_ACK");
    }
}

/// 200 s of pings every 100 ms over a round trip of 10 ms, with a gap of 2 s every 20 s. A fresh
/// connection ends each gap, or else the old one delivers its backlog.
fn record(dir: &Dir, start: Value, redials: bool) {
    let line = |event: &str, ms: u64, extra: Value| {
        let line = json!({ "ts_ms": ms, "hb_interval_ms": 100, "hb_timeout_ms": 400, "event": event, "peer_id": "B", "extra": extra });
        format!("{line}\n")
    };
    let ack = |seq: u64, ms| {
        line("hb_ack_recv", ms, json!({ "seq": seq, "rtt_us": 1000 * (ms - 100 * seq) }))
    };
    let beat = |seq: u64| match seq % 200 {
        101..120 if redials => String::new(),
        101..120 => ack(seq, 100 * (seq - seq % 200 + 120) + 10),
        // The log may have the ack first.
        120 if redials => {
            ack(seq, 100 * seq + 10) + &line("peer_connected", 100 * seq + 9, json!({}))
        }
        _ => ack(seq, 100 * seq + 10),
    };
    dir.write("A.jsonl", line("node_start", 0, start) + &(0..2000).map(beat).collect::<String>());
}

/// With outages taken at their worst, this is the first timeout that makes no mistake.
fn assert_least_timeout(dir: &Dir, interval_ms: u64, timeout_ms: u64) {
    for (timeout_ms, mistakes) in [(timeout_ms - 1, 10), (timeout_ms, 0)] {
        let flags =
            format!("--recover --hb_interval_ms {interval_ms} --hb_timeout_ms {timeout_ms}");
        assert_eq!(
            dir.fdlab(&format!("replay A.jsonl --json {flags}")).json()["mistakes"],
            mistakes,
            "{flags}"
        );
    }
}

#[test]
fn advice_allows_for_an_outage_at_the_worst_phase_and_for_the_pace_of_its_interval() {
    let dir = Dir::new();
    record(&dir, json!({ "recover": true, "crash_evidence": false }), true);
    assert_eq!(dir.fdlab("replay A.jsonl --json --hb_timeout_ms 2000").json()["mistakes"], 0);
    assert_least_timeout(&dir, 100, 2000 + 100 + 50);
    assert_least_timeout(&dir, 1000, 2000 + 1000 + 500);

    let ran = dir.fdlab("advise A.jsonl --json --max_false_per_day 1");
    let advice = ran.json();
    assert!(advice["outages"] == 10 && !ran.stderr.contains("earlier release"), "{advice}");
    let others = advice["alternatives"].as_array().unwrap();
    assert!(others.len() >= 7, "{advice}");
    for row in others.iter().chain([&advice]) {
        let flags = row["flags"].as_str().unwrap();
        let interval_ms: f64 = flags.split(' ').nth(1).unwrap().parse().unwrap();
        let line = format!("replay A.jsonl --json {}", flags.replace("--check_mode deadline", ""));
        let longest_ms = dir.fdlab(&line).json()["max_detection_ms"].as_f64().unwrap();
        assert!(flags.contains("--recover") && longest_ms >= 2000.0 + 1.5 * interval_ms, "{flags}");
    }
    // No threshold stretches phi this far on so steady a link.
    let phi = others
        .iter()
        .filter_map(|row| row["flags"].as_str())
        .find(|flags| flags.contains("--policy phi"));
    let pause_ms = phi.unwrap().split("--phi_pause_ms ").nth(1).unwrap().split(' ').next().unwrap();
    // 2,150 ms, less an interval and 5.6 deviations of 10 ms. The search stops within a percent.
    assert!((1993..2020).contains(&pause_ms.parse::<u64>().unwrap()), "{phi:?}");
}

#[test]
fn a_recording_without_fresh_connections_is_allowed_their_round_trips_and_draws_a_warning() {
    let dir = Dir::new();
    for start in [json!({ "recover": true }), json!({ "recover": false, "crash_evidence": false })]
    {
        record(&dir, start, false);
        assert_least_timeout(&dir, 100, 2000 + 100 + 50 + 20);
        assert!(
            dir.fdlab("advise A.jsonl --max_false_per_day 1").stderr.contains("earlier release")
        );
    }
}

#[test]
fn phi_s_acceptable_pause_is_logged_survives_a_pause_and_needs_phi() {
    let dir = Dir::new();
    let trial = "inject --json --warmup_ms 500 --fault pause:1500 --observe_ms 1800";
    for (pause_ms, outcome) in [(0, "false_positive"), (9000, "survived")] {
        let line =
            format!("{trial} --out {pause_ms} --node_args --policy~phi~--phi_pause_ms~{pause_ms}");
        assert_eq!(dir.fdlab(&line).json()["outcome"], outcome);
        assert!(
            dir.read(&format!("{pause_ms}/A.jsonl"))
                .contains(&format!("\"phi_pause_ms\":{pause_ms},"))
        );
    }
    dir.run(FDLAB, "replay 0/A.jsonl --phi_pause_ms 5").assert_refused(2, "--policy phi");
}
