//! What every kind of study has: the shared axes, and the same life.

use crate::support::{Dir, FDLAB, KVNODE, csv, read_log, wait_until};
use kvnode_support::os::{Signal, process};
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// A command, its flag for how much each cell gets, and a table with a row for each cell.
struct Kind(&'static str, &'static str, &'static str);

const KINDS: [Kind; 4] = [
    Kind("sweep --intervals 20 --timeouts 500 --warmup_ms 50 --jobs 1", "trials", "heatmap.csv"),
    Kind("compare --hb_interval_ms 20 --hb_timeout_ms 500", "trials", "compare.csv"),
    Kind(
        "jitter --hb_interval_ms 20 --hb_timeout_ms 300 --sched normal --load 0",
        "samples",
        "jitter.csv",
    ),
    Kind("scenario pair.json --fault stop", "trials", "cells.csv"),
];

fn folder() -> Dir {
    let dir = Dir::new();
    let timing = ["--hb_interval_ms", "20", "--hb_timeout_ms", "500"];
    let node = |flags: &[&str]| {
        [&["{fdlab}", "node", "--port", "{port}"], flags, &timing]
            .concat()
            .iter()
            .map(|it| it.to_string())
            .collect::<Vec<_>>()
    };
    let scenario = json!({
        "warmup_ms": 50,
        "cycle_ms": 20,
        "processes": [
            { "name": "b", "command": node(&["--role", "monitored"]), "started": { "port": "{port}" } },
            {
                "name": "a",
                "command": node(&["--role", "detector", "--peer_addr", "127.0.0.1:{b.port}"]),
                "ready": { "log": "hb_ack_recv" }
            }
        ],
        "victim": { "among": "b" },
        "observers": "a",
        "detection": { "log": "declared_dead" }
    });
    dir.write("pair.json", scenario.to_string());
    dir
}

fn for_each_kind(check: impl Fn(&Dir, &Kind) + Sync) {
    std::thread::scope(|scope| {
        KINDS.iter().for_each(|kind| _ = scope.spawn(|| check(&folder(), kind)))
    });
}

fn runs(dir: &Dir, out: &str) -> usize {
    std::fs::read_dir(dir.path(&format!("{out}/runs"))).map_or(0, Iterator::count)
}

#[test]
fn each_kind_takes_the_shared_axes_and_has_them_as_columns() {
    for_each_kind(|dir, Kind(command, amount, table)| {
        dir.script("mine", &format!("echo >> mine.ran; exec {KVNODE} \"$@\""));
        dir.script("wrapper", "echo >> wrapper.ran; exec \"$@\"");
        dir.script("noise", "echo >> noise.ran; exec sleep 600");
        let axes = "--variant x=builtin --variant y=./mine --disturb none --disturb io=./noise";
        dir.fdlab(&format!(
            "{command} --{amount} 1 {axes} --wrap ./wrapper --label =first --out o"
        ));
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
        let rows = csv(&dir.read(&format!("o/{table}")));
        let cell = |row: &std::collections::HashMap<_, String>| {
            assert_eq!([&row["load"], &row["label"], &row["host"]], ["0", "'=first", host.trim()]);
            format!("{} {}", row["variant"], row["disturb"])
        };
        let cells: BTreeSet<_> = rows.iter().map(cell).collect();
        assert_eq!(Vec::from_iter(cells), ["x ", "x io", "y ", "y io"], "{command}");
        assert!(
            ["mine", "wrapper", "noise"].iter().all(|it| dir.path(&format!("{it}.ran")).exists())
        );
    });
}

#[test]
fn each_kind_has_shards_that_add_up_and_labels_that_do_not() {
    for_each_kind(|dir, Kind(command, amount, table)| {
        let study = format!("{command} --{amount} 3 --variant x=builtin");
        (1..=2).for_each(|shard| {
            _ = dir.fdlab(&format!("{study} --shard {shard}/3 --out all/{shard}"))
        });
        assert!(dir.fdlab("aggregate all --out merged").stderr.contains("2 of the 3"), "{command}");
        dir.fdlab(&format!("{study} --shard 3/3 --out all/3"));
        assert!(!dir.fdlab("aggregate all --out merged").stderr.contains("of the 3"), "{command}");
        assert_eq!(csv(&dir.read(&format!("merged/{table}"))).len(), 1, "{command}");
        let changes = dir.fdlab("diff all all --json").json()["changes"].take();
        assert!(!changes.as_array().unwrap().is_empty(), "{command}");

        dir.fdlab(&format!("{study} --shard 1/3 --out again"));
        assert!(
            dir.fdlab("aggregate all again --out merged").stderr.contains("more often"),
            "{command}"
        );
        dir.fdlab(&format!("{study} --shard 1/3 --label other --out all/4"));
        dir.fdlab("aggregate all --out merged");
        dir.run(FDLAB, "aggregate all/1 --out all/2").assert_refused(1, "another study");
        assert_eq!(csv(&dir.read(&format!("merged/{table}"))).len(), 2, "{command}");
    });
}

#[test]
fn each_kind_reports_at_ctrl_c_and_then_resumes_and_extends() {
    for_each_kind(|dir, Kind(command, amount, table)| {
        // While `hold` is there, a node waits before it starts.
        dir.script(
            "mine",
            &format!("while [ -e hold ]; do sleep 0.05; done; exec {KVNODE} \"$@\""),
        );
        let study = |count: u32| format!("{command} --{amount} {count} --variant x=./mine --out o");
        dir.fdlab(&study(1));
        std::fs::remove_file(dir.path(&format!("o/{table}"))).unwrap();
        dir.write("hold", "");
        let mut running = dir.command(FDLAB, &study(2));
        let mut running =
            running.stderr(std::fs::File::create(dir.path("said")).unwrap()).spawn().unwrap();
        // SIGTERM is caught from the same moment as SIGINT, which a shell may have told us to ignore.
        let status = format!("/proc/{}/status", running.id());
        wait_until("the signal to be caught", || {
            let status = std::fs::read_to_string(&status).unwrap();
            let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
            u64::from_str_radix(caught.trim(), 16).unwrap() >> (Signal::SIGTERM as u32 - 1) & 1 == 1
        });
        process::signal(running.id(), Signal::SIGTERM).unwrap();
        assert_eq!(running.wait().unwrap().code(), Some(1), "{command}");
        assert!(dir.read("said").contains("interrupted after 1 of 2"), "{}", dir.read("said"));
        assert_eq!(csv(&dir.read(&format!("o/{table}"))).len(), 1);

        std::fs::remove_file(dir.path("hold")).unwrap();
        assert!(dir.fdlab(&study(2)).stderr.contains("1 of 2"), "{command}");
        dir.fdlab(&format!("{} --variant y=builtin", study(2)));
        assert_eq!((runs(dir, "o"), csv(&dir.read(&format!("o/{table}"))).len()), (4, 2));
        dir.run(FDLAB, &study(2)).assert_refused(1, "or extend it with --variant");
    });
}

#[test]
fn a_program_on_the_path_that_has_changed_is_not_mixed_in() {
    let dir = Dir::new();
    let Kind(jitter, ..) = KINDS[2];
    std::fs::create_dir(dir.path("bin")).unwrap();
    let run = |samples: u32| {
        dir.script("bin/mine", &format!("exec {KVNODE} \"$@\" # {samples}"));
        let mut command =
            dir.command(FDLAB, &format!("{jitter} --samples {samples} --variant x=mine"));
        let path = format!("{}:{}", dir.path("bin").display(), std::env::var("PATH").unwrap());
        String::from_utf8(command.env("PATH", path).output().unwrap().stderr).unwrap()
    };
    assert!(!run(1).contains("error") && run(2).contains("the program of x has changed"));
}

#[test]
fn a_disturbance_gets_to_clean_up_after_ctrl_c_and_a_broken_variant_stops_no_other() {
    let dir = Dir::new();
    dir.script("noise", "trap 'rm busy; exit' TERM; touch busy; while :; do sleep 0.05; done");
    let sweep = KINDS[0].0;
    let mut running = dir
        .command(FDLAB, &format!("{sweep} --trials 999 --disturb io=./noise --out o"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    wait_until("a trial", || runs(&dir, "o") > 0 && dir.path("busy").exists());
    process::signal(running.id(), Signal::SIGTERM).unwrap();
    assert!(!running.wait().unwrap().success() && !dir.path("busy").exists());

    let ran = dir.fdlab(&format!("{sweep} --trials 6 --variant good=builtin --variant bad=false"));
    assert!(
        ran.stderr.contains("--variant bad is given up")
            && ran.stdout.contains("good: The detector")
    );
}

#[test]
fn a_disturbance_that_ends_stops_the_study_and_leaves_no_run() {
    let dir = Dir::new();
    // It lasts until a node has started.
    dir.script(
        "noise",
        "until [ -n \"$(ls o/runs/*/A.jsonl)\" ]; do sleep 0.01; done 2>/dev/null; echo gone",
    );
    let ran = dir.run(FDLAB, &format!("{} --trials 1 --disturb io=./noise --out o", KINDS[0].0));
    ran.assert_refused(1, "--disturb io: it must run until it is stopped");
    assert_eq!(runs(&dir, "o"), 0);
}

/// A trial whose verdict comes `late_us` after its deadline, all of it the scheduler's doing.
fn write_trial(dir: &Dir, setup: Value, number: u64, late_us: u64, injector_late_us: u64) {
    let name = format!("fd_run_100_400_{number}");
    let kill_us = 1_700_000_000_000_000 + 10_000_000 * number;
    let line = |event: &str, us: u64, mut extra: Value| {
        extra["mono_us"] = (us - 1_600_000_000_000_000).into();
        format!(
            "{}\n",
            json!({ "ts_ms": us / 1000, "event": event, "run_id": name, "extra": extra })
        )
    };
    let start = json!({ "setup": setup, "setup_number": number / 100 });
    let injector = line("run_start", kill_us - 200_000, start)
        + &line("kill_b", kill_us, json!({}))
        + &line("run_end", kill_us + 900_000, json!({ "injector_late_us": injector_late_us }));
    let verdict = json!({ "overshoot_us": late_us, "wake_late_us": late_us });
    let detector = line("hb_ack_recv", kill_us - 50_000, json!({}))
        + &line("declared_dead", kill_us + 350_000 + late_us, verdict);
    dir.write(&format!("all/{name}/injector.jsonl"), injector);
    dir.write(&format!("all/{name}/A.jsonl"), detector);
}

#[test]
fn a_report_of_several_setups_opens_with_what_differs_and_its_plots_share_their_scales() {
    let dir = Dir::new();
    for number in 0..50 {
        write_trial(&dir, json!({ "load": 4 }), number, 300_000 + 10 * number, 0);
        write_trial(
            &dir,
            json!({ "load": 4, "sched": "fifo" }),
            100 + number,
            100 + 10 * number,
            0,
        );
    }
    let result = dir.fdlab("aggregate all --json --plain").json();
    // The model is 400 - 50 + 5 ms, and the 45th of 50 lies at p90.
    assert_eq!(
        result["findings"][1],
        "The mean latency beyond the model runs from -4.66 ms with fifo to 295 ms with normal. At p90, the \
         overshoot runs from 541 µs with fifo to 300 ms with normal. At p90, the lateness of the declaring \
         wake runs from 541 µs with fifo to 300 ms with normal."
    );
    let contrast = result["findings"][0].as_str().unwrap();
    assert!(contrast.starts_with("Compared with normal, fifo has a lower"), "{contrast}");
    for plot in ["overshoot", "wake_late", "from_model", "setups"] {
        let svg = dir.read(&format!("all/{plot}.svg"));
        assert!(svg.contains(">normal<") && svg.contains(">fifo<"), "{plot}");
    }
    for (suffix, name) in [("", ">normal<"), ("-2", ">fifo<")] {
        for plot in ["heatmap", "scatter"] {
            let svg = dir.read(&format!("all/{plot}{suffix}.svg"));
            assert!(svg.contains(name) && svg.contains(">600<"), "{plot}{suffix}");
        }
    }
}

#[test]
fn a_late_injector_is_not_blamed_on_the_node() {
    let dir = Dir::new();
    write_trial(&dir, json!({ "wrap": "chrt -f 50" }), 0, 100, 9000);
    let said = dir.fdlab("aggregate all").stderr;
    assert!(
        said.contains("injector woke") && !said.contains("detector woke") && !said.contains("fifo"),
        "{said}"
    );
    write_trial(&dir, json!({}), 0, 9000, 100);
    let said = dir.fdlab("aggregate all").stderr;
    assert!(
        said.contains("detector woke")
            && said.contains("--sched fifo")
            && !said.contains("injector"),
        "{said}"
    );
}

#[test]
fn a_death_before_the_first_ack_is_false_only_if_b_answers_pings() {
    let dir = Dir::new();
    let inject = "inject --hb_interval_ms 20 --hb_timeout_ms 100 --warmup_ms 50 --json";
    let result = dir.fdlab(&format!("{inject} --delay_ms 2000 --out slow")).json();
    assert_eq!(result["reason"], "a false death at start-up, before the first ack");
    assert!(read_log(&dir.path("slow/A.jsonl")).iter().all(|line| line["event"] != "hb_ack_recv"));

    // This B takes connections, and no ping.
    let deaf = r#"case "$*" in *monitored*) exec "$@" --port 0 --metrics_port "$(echo "$*" | sed 's/.*--port \([0-9]*\).*/\1/')";; esac; exec "$@""#;
    dir.script("deaf", deaf);
    assert_eq!(
        dir.run(FDLAB, &format!("{inject} --wrap ./deaf --out deaf-b")).json()["outcome"],
        "invalid"
    );
}

#[test]
fn a_scenario_has_a_finding_for_every_cell() {
    let dir = folder();
    let mut scenario: Value = serde_json::from_str(&dir.read("pair.json")).unwrap();
    scenario["settings"] = json!({ "n": 1 });
    dir.write("pair.json", scenario.to_string());
    let result =
        dir.fdlab("scenario pair.json --set n=1,2,3,4,5,6,7,8,9 --trials 1 --jobs 3 --json").json();
    assert!(result["findings"][8].as_str().unwrap().starts_with("For kill, n 9,"), "{result}");
}
