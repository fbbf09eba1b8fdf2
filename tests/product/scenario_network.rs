//! `fdlab scenario` on a private network, without privilege. Some machines forbid user namespaces, so
//! the tests that need one run only when asked for.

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

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_pairs_that_know_only_loopback_talk_through_the_switch() {
    let trial = format!(
        "inject --json --node_bin {KVNODE} --hb_interval_ms 1000 --hb_timeout_ms 4000 --warmup_ms 0 \
         --delay_ms 200 --phase 0.5 --out o"
    );
    // The last ack was sent half an interval before the fault. With `one_way_in` its ping was.
    let cases = [
        ("--fault partition", Some(3705.0)),
        ("--fault one_way_out", Some(3705.0)),
        ("--fault one_way_in", Some(3905.0)),
        ("--fault kill --network", Some(3705.0)),
        ("--fault outage:300 --network", None),
        ("--fault loss:0", None),
    ];
    let run = |flags: &str, model_ms: Option<f64>| {
        let dir = Dir::new();
        let result = dir.run_unprivileged(FDLAB, &format!("{trial} {flags}")).json();
        assert_eq!(result["outcome"], model_ms.map_or("survived", |_| "detected"), "{result}");
        assert_eq!(result["model_ms"].as_f64(), model_ms, "{flags}");
        let lines = dir.read("o/A.jsonl");
        let lines = lines.lines().flat_map(serde_json::from_str::<Value>);
        let least_us = lines.filter_map(|line| line["extra"]["rtt_us"].as_u64()).min();
        assert!(least_us >= Some(400_000), "{flags}: {least_us:?}");
    };
    std::thread::scope(|scope| {
        cases.into_iter().for_each(|(flags, ms)| _ = scope.spawn(move || run(flags, ms)));
    });
}

#[test]
fn what_a_private_network_cannot_do_is_refused() {
    for (flags, cause) in [
        ("--fault partition --stall_rate 0.1", "--stall_rate cannot go with a private network"),
        ("--loss_rate 0.1 --outage_ms 50", "--outage_ms cannot go with a private network"),
        ("--fault command", "is for fdlab scenario"),
        ("--fault loss:2", "P from 0 to 1"),
    ] {
        Dir::new().run(FDLAB, &format!("inject {flags}")).assert_refused(2, cause);
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_refusal_names_the_settings_that_allow_a_network() {
    let dir = Dir::new();
    // This limit belongs to the user namespace that `unshare` makes.
    dir.script("forbid", "echo 0 > /proc/sys/user/max_net_namespaces; exec \"$@\"");
    let line = format!("--user --map-root-user ./forbid {FDLAB} inject --fault partition");
    dir.run("unshare", &line).assert_refused(1, "user.max_net_namespaces");
}

#[test]
#[ignore = "needs user namespaces"]
fn namespaced_trials_are_invalid_if_the_switch_fell_behind() {
    let dir = Dir::new();
    // The fault stops fdlab itself, and so its switch, for longer than half a cycle.
    dir.script("stall", "(kill -STOP $PPID; sleep 1.5; kill -CONT $PPID) &\nsleep 1.6");
    write_pair(&dir, |it| it["fault"] = json!({ "command": ["./stall"], "undo": ["true"] }));
    let rows = run(&dir, "--fault command:100 --delay_ms 1");
    assert_eq!(rows[0]["outcome"], "invalid");
    assert!(rows[0]["reason"].contains("the switch fell behind"), "{rows:?}");
}

#[test]
fn ctrl_c_and_a_closed_terminal_undo_a_user_s_fault() {
    for signal in [nix::sys::signal::SIGINT, nix::sys::signal::SIGHUP] {
        let dir = Dir::new();
        // What it starts in the background must go on.
        let command = ["sh", "-c", "(sleep 0.3; touch broken) &"];
        write_pair(&dir, |it| {
            it["fault"] = json!({ "command": command, "undo": ["rm", "broken"] })
        });
        let mut command = dir.command(
            "env",
            &format!("--default-signal=HUP {FDLAB} scenario pair.json --fault command"),
        );
        let mut running = command.stderr(std::process::Stdio::null()).spawn().unwrap();
        wait_until("the fault", || dir.path("broken").exists());
        kvnode_support::os::process::signal(running.id(), signal).unwrap();
        running.wait().unwrap();
        assert!(!dir.path("broken").exists());
    }
}

/// Eleven processes, each of which runs this script and then sleeps.
fn write_crowd(dir: &Dir, script: &str, more: Value) {
    let script = format!("{script}; echo up; while :; do sleep 0.1; done");
    let mut scenario = json!({
        "cycle_ms": 0, "warmup_ms": 0, "after_ms": 1500,
        "processes": [{ "name": "n", "count": 11, "command": ["sh", "-c", script], "ready": { "log": "up" } }],
        "victim": { "among": "n" },
        "observers": "n",
        "detection": { "log": "dead {victim.name}" }
    });
    scenario.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    dir.write("crowd.json", scenario.to_string());
}

#[test]
fn a_victim_that_wakes_and_blames_a_healthy_process_makes_one_wrong_verdict() {
    let dir = Dir::new();
    let victim = json!({ "among": "n", "where": { "command": ["test", "{index}", "=", "0"] } });
    write_crowd(&dir, "trap 'echo dead n10' CONT", json!({ "victim": victim }));
    dir.fdlab("scenario crowd.json --fault pause:100 --trials 1 --out o");
    assert_eq!(csv(&dir.read("o/trials.csv"))[0]["wrong_verdicts"], "1");
}

#[test]
fn an_undo_that_fails_is_explained_and_the_others_still_run() {
    let dir = Dir::new();
    let undo = ["sh", "-c", "echo {victim.name} >> undone; echo no luck >&2; exit 3"];
    write_crowd(&dir, ":", json!({ "fault": { "command": ["true"], "undo": undo } }));
    let ran = dir.run(FDLAB, "scenario crowd.json --fault command:10 --victims 2 --trials 1");
    assert!(ran.stderr.contains("3: no luck"), "{}", ran.stderr);
    assert_eq!(dir.read("undone").lines().count(), 2);

    write_crowd(&dir, ":", json!({ "recovery": { "command": ["true"], "pick": "/x" } }));
    let ran = dir.run(FDLAB, "scenario crowd.json --out other");
    assert!(ran.code != 0 && ran.stderr.contains("needs contains or lacks"), "{}", ran.stderr);
}
