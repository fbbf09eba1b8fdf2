//! `replay` and `advise` on other programs' traces, all of one made link whose gaps are known.

mod advice;
mod formats;
mod silences;

use crate::support::{Dir, FDLAB, Ran, csv, gzip};
use kvnode_values::rng::Rng;
use serde_json::{Value, json};

const INTERVAL_US: u64 = 204_400;
const ROUND_TRIP_US: u64 = 20_000;
const PINGS: u64 = 600;
/// 23:59:00 on 14 November 2023, so that the trace crosses midnight.
const START_US: u64 = 1_700_006_340_000_000;

/// One ping of the made link.
#[derive(Clone, Copy)]
struct Ping {
    index: u64,
    sent_us: u64,
    arrived_us: u64,
    is_lost: bool,
}

/// Runs of 5, 1 and 12 are lost. At a timeout of 1 s, the first and the last are mistakes.
fn pings() -> impl Iterator<Item = Ping> {
    (0..PINGS).map(|index| {
        let sent_us = START_US + index * INTERVAL_US;
        let is_lost = matches!(index, 100..=104 | 200 | 300..=311);
        Ping { index, sent_us, arrived_us: sent_us + ROUND_TRIP_US, is_lost }
    })
}

fn seconds(us: u64) -> String {
    format!("{}.{:06}", us / 1_000_000, us % 1_000_000)
}

fn time_of_day(us: u64) -> String {
    let second = us / 1_000_000 % 86_400;
    format!("{:02}:{:02}:{:02}.{:06}", second / 3600, second / 60 % 60, second % 60, us % 1_000_000)
}

fn day(us: u64) -> u64 {
    14 + us / 86_400_000_000 - START_US / 86_400_000_000
}

/// A line for each ping, lost or not.
fn all(head: &str, line: impl Fn(Ping) -> String) -> String {
    pings().fold(head.to_owned(), |text, ping| text + &line(ping) + "\n")
}

/// A line for each reply.
fn answered(head: &str, line: impl Fn(Ping) -> String) -> String {
    all(head, |ping| if ping.is_lost { String::new() } else { line(ping) })
}

fn ping_d() -> String {
    answered("PING db (192.0.2.1) 56(84) bytes of data.\n", |ping| {
        let at = seconds(ping.arrived_us);
        format!(
            "[{at}] 64 bytes from db (192.0.2.1): icmp_seq={} ttl=57 time=20.0 ms",
            ping.index + 1
        )
    })
}

fn replay(dir: &Dir, text: &str, flags: &str) -> Ran {
    dir.write("trace", text);
    dir.run(FDLAB, &format!("replay trace --hb_timeout_ms 1000 --out out --json {flags}"))
}

/// Returns the result.
#[track_caller]
fn assert_known_mistakes(text: &str, flags: &str) -> Value {
    let dir = Dir::new();
    let ran = replay(&dir, text, flags);
    assert_eq!(ran.code, 0, "{}", ran.stderr);
    let found = ran.json();
    let gaps = csv(&dir.read("out/mistakes.csv"));
    let gaps_ms: Vec<_> = gaps.iter().map(|row| row["gap_ms"].parse::<f64>().unwrap()).collect();
    let is_near = |(found, known): (&f64, f64)| (found / known - 1.0).abs() < 0.005;
    assert!(
        gaps_ms.len() == 2 && gaps_ms.iter().zip([1226.4, 2657.2]).all(is_near),
        "{gaps_ms:?} {found}"
    );
    assert_eq!([&found["mistakes"], &found["heartbeats"], &found["interval_ms"]], [2, 582, 204]);
    assert!(dir.read("out/gaps.svg").contains("mistakes (2)"));
    found
}

#[track_caller]
fn assert_read_cleanly(text: &str, flags: &str) {
    assert_eq!(assert_known_mistakes(text, flags)["warnings"], json!([]));
}

#[test]
fn ping_with_times_is_read_and_says_how() {
    let found = assert_known_mistakes(&ping_d(), "--hb_interval_ms 200");
    assert_eq!(
        found["read_as"][0],
        "trace is read as the output of ping: 582 heartbeats from 192.0.2.1 in 2.04 minutes, 204.4 ms \
         apart, and 18 missing."
    );
    assert_eq!(found["max_detection_ms"], 20 + 1000 + 10);
}

#[test]
fn ping_without_times_takes_its_interval_from_its_summary_or_asks() {
    let iputils = answered("", |ping| {
        format!("64 bytes from ::1: icmp_seq={} ttl=64 time=20.0 ms", ping.index + 1)
    });
    let summary = "--- ::1 ping statistics ---\n600 packets transmitted, 582 received, 3% packet loss, time 122436ms";
    assert_read_cleanly(&(iputils + summary), "");

    let busybox = answered("PING db (192.0.2.1): 56 data bytes\n", |ping| {
        format!("64 bytes from 192.0.2.1: seq={} ttl=64 time=20.000 ms", ping.index)
    });
    replay(&Dir::new(), &busybox, "").assert_refused(2, "--hb_interval_ms");
    assert_read_cleanly(&busybox, "--hb_interval_ms 204 --peer db");
}

#[test]
fn macos_ping_is_read_across_midnight() {
    let text = all(
        "PING6(56=40+8+8 bytes) ::1 --> ::1\n",
        |Ping { index, arrived_us, is_lost, .. }| match is_lost {
            true => format!("Request timeout for icmp_seq {index}"),
            false => format!(
                "{} 16 bytes from ::1, icmp_seq={index} hlim=64 time=20.000 ms",
                time_of_day(arrived_us)
            ),
        },
    );
    assert_read_cleanly(&text, "");
}

#[test]
fn all_that_real_ping_output_has_changes_nothing() {
    let head = "ping: Warning: source address might be selected on device other than: eth0\n";
    let mut text = all(head, |Ping { index, arrived_us, is_lost, .. }| {
        let reply = |index: u64, late_us: u64, sent_after: u64| {
            let at = seconds(arrived_us + late_us);
            let ms = (ROUND_TRIP_US + late_us + sent_after * INTERVAL_US) / 1000;
            format!(
                "[{at}] 64 bytes from fe80::1%eth0: icmp_seq={} ttl=64 time={ms} ms",
                (65_230 + index) % 65_536
            )
        };
        let at = seconds(arrived_us);
        match index {
            20 => format!("{}\n{} (DUP!)", reply(20, 0, 0), reply(20, 900, 0)),
            40 => format!("[{at}] no answer yet for icmp_seq=65270"),
            41 => format!("{}\n{}", reply(41, 0, 0), reply(40, 5000, 1)),
            _ if is_lost => format!(
                "[{at}] From fe80::2 icmp_seq={} Destination Host Unreachable",
                (65_230 + index) % 65_536
            ),
            _ => reply(index, 0, 0),
        }
    });
    text += "^C\n--- fe80::1 ping statistics ---\n65829 packets transmitted, 65811 received, +1 duplicates, +18 errors, \
             0% packet loss, time 13455243ms\nrtt min/avg/max/mdev = 20.0/20.4/229.0/8.6 ms, pipe 2\n";
    assert_read_cleanly(&text, "");

    let cut =
        ping_d() + "[1700006462.660000] 64 bytes from db (192.0.2.1): icmp_seq=601 ttl=57 time=2";
    assert!(assert_known_mistakes(&cut, "")["warnings"][0].as_str().unwrap().contains("cut short"));
}

#[test]
fn fping_needs_a_peer_if_it_has_several() {
    let text = all("", |Ping { index, arrived_us, is_lost, .. }| {
        let at = seconds(arrived_us);
        let answer = |is_lost| {
            if is_lost {
                "timed out (20.0 avg, 1% loss)"
            } else {
                "64 bytes, 20.0 ms (20.0 avg, 0% loss)"
            }
        };
        format!(
            "[{at}] db    : [{index}], {}\n[{at}] cache : [{index}], {}",
            answer(is_lost),
            answer(false)
        )
    });
    replay(&Dir::new(), &text, "").assert_refused(2, "--peer: cache; db");
    replay(&Dir::new(), &text, "--peer web").assert_refused(2, "has only cache; db");
    assert_read_cleanly(&text, "--peer db");
    assert_eq!(replay(&Dir::new(), &text, "--peer cache").json()["mistakes"], 0);
}

#[test]
fn irtt_is_read_by_the_client_s_clock() {
    let packet = |ping: Ping| {
        let clocks = |us: u64| json!({ "wall": us * 1000, "monotonic": (us - START_US) * 1000 });
        let receive = if ping.is_lost { json!({}) } else { clocks(ping.arrived_us) };
        let client = json!({ "send": clocks(ping.sent_us), "receive": receive });
        json!({ "seqno": ping.index, "lost": ping.is_lost.to_string(), "timestamps": { "client": client } })
    };
    let mut file =
        json!({ "version": { "irtt": "0.9.0" }, "config": { "remote_address": "192.0.2.1:2112" } });
    replay(&Dir::new(), &file.to_string(), "").assert_refused(1, "summary");
    file["round_trips"] = pings().map(packet).collect();
    assert_read_cleanly(&format!("{file:#}"), "");
    assert_read_cleanly(&file.to_string(), "--peer 192.0.2.1");
}

#[test]
fn tables_are_read_however_they_are_written() {
    let round_trip =
        |ping: Ping, text: &'static str, lost: &'static str| if ping.is_lost { lost } else { text };
    for (text, flags) in [
        (answered("", |ping| seconds(ping.arrived_us)), ""),
        (answered("", |ping| seconds(ping.arrived_us - START_US)), ""),
        (answered("arrival\n", |ping| seconds(ping.arrived_us).replace('.', ",")), ""),
        (
            answered("seq\trecvTime\n", |ping| {
                format!("{}\t{}", ping.index, ping.arrived_us * 1000)
            }),
            "",
        ),
        (
            answered("t (ms)\n", |ping| {
                format!("{}", (ping.arrived_us - START_US) as f64 / 1000.0)
            }),
            "",
        ),
        (
            all("sent,rtt_ms\n", |ping| format!("{},{}", ping.sent_us, round_trip(ping, "20", ""))),
            "",
        ),
        (
            all("", |ping| {
                format!("{}  {}", seconds(ping.sent_us), round_trip(ping, "0.02", "-1"))
            }),
            "--time_is sent --rtt_unit s",
        ),
        (all("rtt\n", |ping| round_trip(ping, "20 ms", "lost").into()), "--hb_interval_ms 204"),
        (
            all("Link test 2023\n\n\"Time\";\"Latency (µs)\";\n", |ping| {
                let (day, time) = (day(ping.sent_us), time_of_day(ping.sent_us));
                format!("{day}.11.2023 {time};{};", round_trip(ping, "20.000,0", "NaN"))
            }),
            "--time_is sent",
        ),
        (
            answered("# site seq received\n", |Ping { index, arrived_us, .. }| {
                let at = format!("2023-11-{} {}", day(arrived_us), time_of_day(arrived_us));
                format!("north {index} {at}\nsouth {} {at}", index + 7000)
            }),
            "--peer south",
        ),
        (
            answered("", |ping| {
                format!("3,{},{},x\n4,0,0,y", ping.index, ping.arrived_us - START_US)
            }),
            "--peer_column 1 --peer 3 --seq_column 2 --time_column 3 --time_unit us",
        ),
    ] {
        println!("{}", &text[..200]);
        assert_read_cleanly(&text, flags);
    }
}

#[test]
fn a_table_that_could_mean_two_things_is_asked_about() {
    let pair = |head| answered(head, |ping| format!("{},20", seconds(ping.sent_us)));
    let dated = answered("", |ping| {
        format!("{}/11/2023 {}", day(ping.sent_us) - 10, time_of_day(ping.sent_us))
    });
    for (text, code, question) in [
        (pair("time,rtt_ms\n"), 2, "--time_is"),
        (pair("sent,rtt\n"), 2, "--rtt_unit"),
        (pair(""), 2, "--time_column"),
        (pair("sent,size\n"), 2, "--rtt_column"),
        (answered("", |ping| format!("{}", ping.index * 204)), 2, "--time_unit"),
        (dated.clone(), 2, "--date_order"),
        (
            answered("host,time\n", |ping| format!("h{},{}", ping.index % 2, ping.sent_us)),
            2,
            "--peer",
        ),
        (answered("", |ping| format!("{}", ping.sent_us / 1_000_000)), 1, "too coarse"),
        (pair("time,avg_rtt_ms\n"), 1, "sums up many packets"),
        (
            "600 packets transmitted, 582 received, 3% packet loss, time 122436ms".into(),
            1,
            "summary",
        ),
    ] {
        replay(&Dir::new(), &text, "").assert_refused(code, question);
    }
    assert_read_cleanly(&dated, "--date_order dmy");
}

#[test]
fn a_column_that_could_mark_losses_or_peers_is_asked_about() {
    for [good, bad] in [["ok", "timeout"], ["true", "false"], ["1", "0"], ["57", ""]] {
        let text = all("arrival,state\n", |ping| {
            format!("{},{}", ping.arrived_us, if ping.is_lost { bad } else { good })
        });
        replay(&Dir::new(), &text, "").assert_refused(2, &format!("--lost_if 'state={bad}'"));
        assert_read_cleanly(&text, &format!("--lost_if state={bad}"));
    }
    let text =
        answered("arrival,region\n", |ping| format!("{0},north\n{0},south", ping.arrived_us));
    replay(&Dir::new(), &text, "").assert_refused(2, "--peer_column 'region'");
    assert_read_cleanly(&text, "--peer_column region --peer north");
}

#[test]
fn odd_values_and_misleading_names_make_no_false_gap() {
    let unless_lost =
        |ping: Ping, text: String, lost: &str| if ping.is_lost { lost.into() } else { text };
    let arrived = |ping: Ping| seconds(ping.arrived_us);
    for (text, flags) in [
        (
            all("sent,received\n", |it| {
                format!("{},{}", it.sent_us, unless_lost(it, arrived(it), "0"))
            }),
            "",
        ),
        (all("rtt_ms\n", |it| unless_lost(it, "20".into(), "")), "--hb_interval_ms 204"),
        (answered("timestamp,rx_bytes\n", |it| format!("{},{}", arrived(it), 1500 * it.index)), ""),
        (
            answered("received,delay_ms\n", |it| {
                format!("{},{}0.2", arrived(it), ["", "-"][it.index as usize % 2])
            }),
            "",
        ),
        (
            answered("date,time\n", |it| {
                format!("2023-11-{},{}", day(it.arrived_us), time_of_day(it.arrived_us))
            }),
            "",
        ),
    ] {
        println!("{}", &text[..100]);
        assert_read_cleanly(&text, flags);
    }
    let shifted = all("sent rtt_ms ttl\n", |it| {
        format!("{} {} 64", it.sent_us, unless_lost(it, "20".into(), ""))
    });
    for text in [shifted, answered("", arrived) + "17000"] {
        assert!(
            assert_known_mistakes(&text, "")["warnings"][0].as_str().unwrap().contains("skipped")
        );
    }
}

#[test]
fn a_log_that_begins_with_much_other_output_is_still_a_log() {
    let noise: String = (0..1500).map(|number| format!("starting worker {number}\n")).collect();
    let log = answered(&noise, |ping| {
        json!({ "ts_ms": ping.arrived_us / 1000, "event": "hb_ack_recv", "hb_interval_ms": 204, "hb_timeout_ms": 1 }).to_string()
    });
    assert_known_mistakes(&log, "");
}

#[test]
fn several_files_and_a_pipe_add_up_without_a_gap_between_them() {
    let dir = Dir::new();
    dir.write("monday", ping_d());
    let script = format!("cat monday | {FDLAB} replay monday - --hb_timeout_ms 1000 --json");
    let found: Value =
        serde_json::from_slice(&dir.shell(&script).output().unwrap().stdout).unwrap();
    assert_eq!([&found["mistakes"], &found["heartbeats"]], [4, 2 * 582]);
    assert!(found["read_as"][1].as_str().unwrap().starts_with("standard input is read as"));
    dir.run(FDLAB, "replay monday ./monday").assert_refused(2, "twice");
}

#[test]
fn an_interval_that_is_not_round_does_not_drift_an_adaptive_policy() {
    let dir = Dir::new();
    // Taken for 204 ms, the expected arrival would be 40 ms out, and every ack late.
    let found = replay(&dir, &ping_d(), "--policy chen --margin_ms 10").json();
    assert_eq!(found["mistakes"], 3);
}

#[test]
fn a_time_limit_that_the_plain_timeout_meets_is_met_though_another_policy_looked_faster() {
    let (dir, mut rng) = (Dir::new(), Rng::new(1));
    // Calm and rough spells take turns, and the rough ones are worse in the second half.
    let arrival = |beat: u64| {
        let is_calm = beat / 500 % 2 == 1;
        let mean_delay_ms = if is_calm {
            3.0
        } else if beat < 3000 {
            12.0
        } else {
            25.0
        };
        1.7e12 + 100.0 * beat as f64 - mean_delay_ms * rng.unit().ln()
    };
    let mut times: Vec<_> = (0..6000).map(arrival).collect();
    times.sort_by(f64::total_cmp);
    let rows: Vec<_> = times.iter().map(|ms| format!("{ms:.3}")).collect();
    dir.write("trace", format!("arrival_ms\n{}\n", rows.join("\n")));
    let advise = |flags: &str| {
        dir.fdlab(&format!("advise trace --json --max_false_per_day 20000 {flags}")).json()
    };
    let unlimited = advise("");
    assert_eq!(unlimited["policy"], "phi");
    let limit_ms = unlimited["max_detection_ms"].as_f64().unwrap().floor() - 5.0;
    let limited = advise(&format!("--max_detection_ms {limit_ms}"));
    assert_eq!([&limited["status"], &limited["policy"]], ["met", "fixed"]);
}

#[test]
fn peers_that_have_numbers_and_statuses_that_have_codes_are_asked_about() {
    let sites = answered("", |ping| format!("4 {0}\n7 {0}\n9 {0}", ping.arrived_us));
    replay(&Dir::new(), &sites, "--time_column 2").assert_refused(2, "--peer_column '1'");
    assert_read_cleanly(&sites, "--time_column 2 --peer_column 1 --peer 7");

    let probes =
        answered("host,probe,arrival\n", |ping| format!("db,1,{0}\ndb,2,{0}", ping.arrived_us));
    replay(&Dir::new(), &probes, "").assert_refused(2, "--peer_column '1,probe'");
    assert_read_cleanly(&probes, "--peer_column 1,probe --peer db,2");

    let status = |ping: Ping| if ping.is_lost { [503, 0][ping.index as usize % 2] } else { 200 };
    let codes = all("arrival,code,ttl\n", |ping| {
        format!("{},{},{}", ping.arrived_us, status(ping), 57 + ping.index % 2)
    });
    replay(&Dir::new(), &codes, "").assert_refused(2, "--lost_if 'code!=200'");
    replay(&Dir::new(), &codes, "--lost_if code=503").assert_refused(2, "--lost_if 'code!=200'");
    assert_read_cleanly(&codes, "--lost_if code!=200");

    let zeros = all("sent,rtt_ms\n", |ping| {
        format!("{},{}", ping.sent_us, if ping.is_lost { 0 } else { 20 })
    });
    replay(&Dir::new(), &zeros, "").assert_refused(2, "--lost_if 2=0");
    assert_read_cleanly(&zeros, "--lost_if 2=0");
}

#[test]
fn an_error_speaks_of_the_file_s_own_format_and_its_flags_lead_to_a_result() {
    let round_trips =
        all(
            "",
            |ping| if ping.is_lost { "-1".into() } else { (20 + ping.index % 17 / 16).to_string() },
        );
    let mut flags = String::new();
    for (flag, value) in [("--rtt_column 1", ""), ("--rtt_unit", "ms"), ("--hb_interval_ms", "204")]
    {
        replay(&Dir::new(), &round_trips, &flags).assert_refused(2, flag);
        flags += &format!(" {flag} {value}");
    }
    assert_read_cleanly(&round_trips, &flags);
    for (text, cause) in [
        ("Dear diary,\nthe link was down.\n", "begins with 'Dear diary,'"),
        ("{\"intervals\": []}", "in no format"),
        ("{\"prb_id\": 1, \"timestamp\": 1, \"type\": \"dns\", \"result\": {}}", "type 'dns'"),
        ("{\"metadata\": {\"STEP_SIZE\": 0.2}}", "flent's"),
        ("h 0 192.0.2.1\np 0 900\np 0 800\n", "does not list the probes"),
        (
            "Pinging 192.0.2.1 with 32 bytes of data:\nRequest timed out.\n",
            "Windows' ping, and has no reply",
        ),
    ] {
        let ran = replay(&Dir::new(), text, "");
        ran.assert_refused(1, cause);
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
    }
    let dir = Dir::new();
    dir.write("cut.gz", &gzip(ping_d().as_bytes())[..2000]);
    dir.run(FDLAB, "replay cut.gz").assert_refused(1, "cannot read cut.gz");
}

#[test]
fn damage_to_a_trace_never_panics() {
    let dir = Dir::new();
    let table =
        all("seq;sent_ns;rtt_s\n", |ping| format!("{};{};0,02", ping.index, ping.sent_us * 1000));
    let mut rng = Rng::new(1);
    for round in 0..120 {
        let mut bytes = if round % 2 == 0 { ping_d() } else { table.clone() }.into_bytes();
        bytes.truncate(50 + rng.index(2000));
        for _ in 0..rng.index(12) {
            let at = rng.index(bytes.len());
            let damage =
                ["9999999999", "-", "\n", ",", ";", ":", "e9", "é", " ", "0", "="][rng.index(11)];
            bytes.splice(at..at + rng.index(2), damage.bytes());
        }
        dir.write("trace", &bytes);
        let ran = dir.run(FDLAB, "replay trace --policy chen --out out");
        assert!((0..=2).contains(&ran.code), "{}\n{}", ran.stderr, String::from_utf8_lossy(&bytes));
    }
}
