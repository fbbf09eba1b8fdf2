//! `fdlab scenario` on a private network, without privilege. Some machines forbid user namespaces, so
//! these tests run only when asked for.

use crate::support::{Dir, FDLAB, KVNODE, csv, wait_for, wait_until};
use kvnode_support::os::process::start_ticks;
use serde_json::{Value, json};
use std::collections::HashMap;

/// Our own pair, whose timeout is 2 s.
fn write_pair(dir: &Dir, change: impl FnOnce(&mut Value)) {
    let node = |flags: &str| {
        [KVNODE].into_iter().chain(flags.split(' ')).map(String::from).collect::<Vec<_>>()
    };
    let mut scenario = json!({
        "cycle_ms": 2000, "warmup_ms": 0, "after_ms": 100,
        "processes": [
            {
                "name": "b",
                "command": node("--role monitored --bind {address} --port {port}"),
                "started": { "port": "{port}" }
            },
            {
                "name": "a",
                "command": node(
                    "--role detector --port {port} --peer_addr {b.address}:{b.port} --recover \
                     --hb_interval_ms 50 --hb_timeout_ms 2000"
                ),
                "ready": { "log": "hb_ack_recv" }
            }
        ],
        "victim": { "among": "b" },
        "observers": "a",
        "detection": { "log": "declared_dead" },
        "recovery": { "log": "declared_alive" }
    });
    change(&mut scenario);
    dir.write("pair.json", scenario.to_string());
}

fn run(dir: &Dir, flags: &str) -> Vec<HashMap<String, String>> {
    let ran =
        dir.run_unprivileged(FDLAB, &format!("scenario pair.json --trials 1 --out o {flags}"));
    assert!(dir.path("o/trials.csv").exists(), "{}", ran.stderr);
    csv(&dir.read("o/trials.csv"))
}

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_faults_are_found_after_the_timeout_or_survived() {
    let dir = Dir::new();
    write_pair(&dir, |_| ());
    let lasting = "partition,one_way_in,one_way_out";
    let passing = "outage:100,outage:4000,loss:1,loss:0.01,none";
    let rows = run(&dir, &format!("--fault {lasting},{passing} --observe_ms 4000 --jobs 4"));
    assert_eq!(rows.len(), 8);
    for row in rows {
        let outcome = match &*row["fault"] {
            "outage:100" | "loss:0.01" | "none" => "survived",
            "outage:4000" | "loss:1" => "false_positive",
            _ => "detected",
        };
        assert_eq!(row["outcome"], outcome, "{row:?}");
        assert_eq!(row["recovery_ms"].is_empty(), outcome == "survived", "{row:?}");
        assert!(
            row["detection_latency_ms"].parse().ok().is_none_or(|ms: f64| ms > 1000.0),
            "{row:?}"
        );
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_links_delay_each_direction_and_a_shared_host_shares_the_fault() {
    let dir = Dir::new();
    write_pair(&dir, |_| ());
    let rows = run(&dir, "--fault none --observe_ms 500 --delay_ms 40");
    let log = dir.read(&format!("{}/a.txt", rows[0]["folder"]));
    let lines = log.lines().flat_map(serde_json::from_str::<Value>);
    let least_us = lines.filter_map(|line| line["extra"]["rtt_us"].as_u64()).min().unwrap();
    assert!((80_000..160_000).contains(&least_us), "{least_us}");

    write_pair(&dir, |it| (0..2).for_each(|group| it["processes"][group]["host"] = "one".into()));
    let ran = dir.run_unprivileged(FDLAB, "scenario pair.json --fault partition");
    ran.assert_refused(1, "the fault hits every observer");
}

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_daemons_end_with_the_run_even_after_sigkill() {
    let dir = Dir::new();
    dir.script(
        "daemon",
        "(setsid sh -c 'echo $$ > new; mv new pid; exec sleep 600' &); exec sleep 600",
    );
    write_pair(&dir, |it| {
        it["processes"].as_array_mut().unwrap().push(json!({
            "name": "d", "host": "d", "command": ["./daemon"], "ready": { "command": ["test", "-e", "pid"] }
        }));
    });
    let daemon = || std::fs::read_to_string(dir.path("pid")).ok()?.trim().parse().ok();
    run(&dir, "--fault none --observe_ms 1");
    wait_until("the daemon to end", || start_ticks(daemon().unwrap()).is_none());

    std::fs::remove_file(dir.path("pid")).unwrap();
    let mut command = dir.command(FDLAB, "scenario pair.json --fault none --observe_ms 600000");
    let mut running = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    let pid = wait_for("the daemon", daemon);
    assert!(start_ticks(pid).is_some());
    running.kill().and_then(|()| running.wait()).unwrap();
    wait_until("the daemon to end", || start_ticks(pid).is_none());
}
