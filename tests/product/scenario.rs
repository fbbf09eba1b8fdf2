//! `fdlab scenario`, on a system of shell scripts whose times are known.

use crate::mangle::mangle;
use crate::support::{Dir, FDLAB, csv};
use kvnode_values::rng::Rng;
use serde_json::{Value, json};

/// Observer N says so N tenths of a second after `delay`, counted from when the victim dies or stops.
const OBSERVER: &str = r#"echo up > "$1/state"; echo ready
while grep -q ') [RSD] ' "/proc/$(cat "$2/pid")/stat"; do sleep 0.01; done
sleep "$3"; sleep "0.$4"; echo down > "$1/new"; mv "$1/new" "$1/state"; echo "lost contact with $5, sadly"; exec sleep 600"#;

fn toy(dir: &Dir, change: impl FnOnce(&mut Value)) {
    dir.script("observer", OBSERVER);
    let mut scenario = json!({
        "settings": { "delay": 0.3 },
        "cycle_ms": 20,
        "warmup_ms": 50,
        "processes": [
            {
                "name": "server",
                "files": { "start": ["echo $$ > {dir}/pid", "exec sleep 600"] },
                "command": ["sh", "{dir}/start"],
                "started": { "command": ["test", "-s", "{dir}/pid"] }
            },
            {
                "name": "eye",
                "count": 3,
                "command": ["./observer", "{dir}", "{server.dir}", "{delay}", "{index}", "{server.name}"],
                "ready": { "log": "ready" }
            }
        ],
        "victim": { "among": "server" },
        "observers": "eye",
        "detection": { "log": "lost * with {victim.name}," }
    });
    change(&mut scenario);
    dir.write("toy.json", scenario.to_string());
}

fn trials(dir: &Dir) -> Vec<std::collections::HashMap<String, String>> {
    csv(&dir.read("results-toy/trials.csv"))
}

#[test]
fn a_list_of_values_is_swept_for_each_fault_and_no_time_is_too_short() {
    let dir = Dir::new();
    toy(&dir, |_| ());
    let line = "scenario toy.json --trials 2 --fault kill,stop --set delay=0.2,0.6 --jobs 2";
    dir.fdlab(line);
    let rows = trials(&dir);
    assert_eq!(
        rows.iter().map(|row| &row["kill_phase"]).collect::<Vec<_>>(),
        ["0.25", "0.75"].repeat(4)
    );
    for row in &rows {
        let [delay, first_ms, all_ms] = ["set_delay", "detection_latency_ms", "all_know_ms"]
            .map(|column| row[column].parse::<f64>().unwrap());
        assert!(
            first_ms >= 1000.0 * delay && all_ms >= 1000.0 * delay + 200.0 && first_ms < all_ms,
            "{row:?}"
        );
        assert_eq!([&row["outcome"], &row["noticed"], &row["victim"]], ["detected", "3", "server"]);
    }
    assert!(dir.read("results-toy/settings.svg").contains("stop, all know"));
    assert!(
        dir.fdlab(line).stderr.contains("All 8 trials are already done") && trials(&dir) == rows
    );
    dir.run(FDLAB, "scenario toy.json").assert_refused(1, "other settings");
    dir.script("observer", "exit");
    dir.run(FDLAB, line).assert_refused(1, "the program has changed");
}

#[test]
fn every_trial_has_an_outcome() {
    type Change = fn(&mut Value);
    let cases: [(Change, &str, &str); 7] = [
        (|it| it["detection"] = json!({ "command": ["cat", "{dir}/state"] }), "kill", "detected"),
        (|it| it["detection"] = json!({ "command": ["date", "+%N"] }), "kill", "false_positive"),
        (|it| it["wait_ms"] = 250.into(), "kill", "undetected"),
        (
            |it| it["processes"][0]["command"] = json!(["setsid", "-w", "sh", "{dir}/start"]),
            "kill",
            "detected",
        ),
        (
            |it| {
                it["detection"] = json!({ "command": ["grep", "up", "{dir}/state"] });
                it["wait_ms"] = 2000.into();
            },
            "kill",
            "undetected",
        ),
        (|_| (), "pause:2000", "false_positive"),
        (|it| it["settings"]["delay"] = 600.into(), "pause:10", "survived"),
    ];
    for (change, fault, outcome) in cases {
        let dir = Dir::new();
        toy(&dir, |it| {
            it["warmup_ms"] = 1000.into();
            change(it)
        });
        dir.fdlab(&format!("scenario toy.json --trials 1 --fault {fault}"));
        assert_eq!(trials(&dir)[0]["outcome"], outcome, "{fault}");
    }
}

#[test]
fn mistakes_in_a_scenario_are_named_before_anything_starts() {
    type Change = fn(&mut Value);
    let cases: [(Change, &str); 8] = [
        (|it| it["observer"] = "eye".into(), "unknown field `observer`"),
        (|it| it["observers"] = "ear".into(), "the name 'ear'"),
        (|it| it["observers"] = "server".into(), "no observer but the victim"),
        (|it| it["detection"]["log"] = "{victim.nmae}".into(), "{victim.nmae}"),
        (|it| it["detection"]["port"] = 1.into(), "one of log, command, http and port"),
        (|it| it["processes"][1]["count"] = 0.into(), "count is '0'"),
        (|it| it["processes"][0]["files"] = json!({ "../x": "" }), "plain name"),
        (
            |it| {
                it["processes"][0]["command"][0] = "absentd".into();
                it["install"] = json!({ "absentd": "ask your vendor" });
            },
            "absentd, which was not found; ask your vendor",
        ),
    ];
    let dir = Dir::new();
    for (change, cause) in cases {
        toy(&dir, change);
        dir.run(FDLAB, "scenario toy.json").assert_refused(1, cause);
    }
    toy(&dir, |_| ());
    for (flags, cause) in [
        ("toy.json --set pace=1", "has delay"),
        ("toy.json --fault pause_observer:5", "is for a pair"),
        ("toy.json --fault loss:30", "P from 0 to 1"),
        ("zookeeper", "redis-sentinel"),
    ] {
        dir.run(FDLAB, &format!("scenario {flags}")).assert_refused(2, cause);
    }
    for (flags, cause) in [
        ("--fault partition", "write {address}"),
        ("--fault command", "with a command and an undo"),
        ("--victims 2", "more than the 1 of server"),
    ] {
        dir.run(FDLAB, &format!("scenario toy.json {flags}")).assert_refused(1, cause);
    }
    assert!(!dir.path("results-toy").exists());

    toy(&dir, |it| it["processes"][0]["files"]["start"] = "echo no licence; exit 3".into());
    dir.run(FDLAB, "scenario toy.json")
        .assert_refused(1, "server ended: exit status: 3: no licence");
}

/// Each of three says what it is told to: the fault and its undo write all their verdicts.
fn puppets(dir: &Dir, detection: Value, verdicts: &str) {
    dir.script("say", &format!("cd \"$1/..\"; v=$2; set -- $(ls -d n? | grep -v $v)\n{verdicts}"));
    dir.script("unsay", "cd \"$1/..\"; for it in n?; do echo \"found $2.\" >> $it/said; done");
    let scenario = json!({
        "cycle_ms": 0, "warmup_ms": 500, "after_ms": 300,
        "processes": [{ "name": "n", "count": 3, "files": { "said": "" }, "command": ["sleep", "600"] }],
        "victim": { "among": "n" },
        "observers": "n",
        "detection": detection,
        "recovery": { "log": "found {victim.name}.", "file": "{dir}/said" },
        "fault": { "command": ["./say", "{dir}", "{name}"], "undo": ["./unsay", "{dir}", "{name}"] }
    });
    dir.write("toy.json", scenario.to_string());
}

#[test]
fn verdicts_about_the_healthy_are_counted_and_the_recovery_is_timed() {
    // The victim's own verdict is across the fault, and so does not count.
    let verdicts = r#"echo "lost $2." >> $1/said; echo "lost $2." >> $1/said; echo "lost $1." >> $v/said
        for it; do echo "lost $v." >> $it/said; done"#;
    let by_log = json!({ "log": "lost {victim.name}.", "file": "{dir}/said" });
    let by_asking = json!({ "command": ["cat", "{dir}/said"], "contains": "lost {victim.name}." });
    for (detection, wrong) in [(by_log, "2"), (by_asking, "1")] {
        let dir = Dir::new();
        puppets(&dir, detection, verdicts);
        let said = dir.fdlab("scenario toy.json --trials 1 --fault command").stdout;
        assert!(said.contains(&format!("They made {wrong} wrong verdict")), "{said}");
        let row = &trials(&dir)[0];
        assert_eq!([&row["outcome"], &row["wrong_verdicts"]], ["detected", wrong]);
        assert!(row["recovery_ms"].parse::<f64>().unwrap() > 0.0);
    }
}

#[test]
fn an_observer_that_recovers_during_the_fault_is_not_waited_for() {
    let dir = Dir::new();
    let verdicts = r#"for it; do printf 'found %s.\nlost %s.\n' $v $v >> $it/said; done"#;
    puppets(&dir, json!({ "log": "lost {victim.name}.", "file": "{dir}/said" }), verdicts);
    dir.script("unsay", "true");
    dir.fdlab("scenario toy.json --trials 1 --fault command");
    let cell = &csv(&dir.read("results-toy/cells.csv"))[0];
    assert_eq!([&cell["detected"], &cell["unrecovered"]], ["1", "0"]);
}

#[test]
fn the_lowest_setting_that_survives_is_named_with_its_cost() {
    let dir = Dir::new();
    puppets(&dir, json!({ "log": "x" }), "");
    let mut scenario: Value = serde_json::from_str(&dir.read("toy.json")).unwrap();
    (scenario["settings"], scenario["wait_ms"]) = (json!({ "t": 1 }), 1.into());
    (scenario["warmup_ms"], scenario["after_ms"]) = (0.into(), 0.into());
    dir.write("toy.json", scenario.to_string());
    dir.fdlab("scenario toy.json --trials 2 --fault kill,pause:1 --set t=1,2,3");
    for run in std::fs::read_dir(dir.path("results-toy/runs")).unwrap() {
        let path = format!("results-toy/runs/{}/result.json", run.unwrap().file_name().display());
        let mut result: Value = serde_json::from_str(&dir.read(&path)).unwrap();
        let t: u64 = result["settings"]["t"].as_str().unwrap().parse().unwrap();
        if result["fault"] == "kill" {
            (result["outcome"], result["knew_ms"]) = ("detected".into(), json!({ "n": 100 * t }));
            (result["wrong_verdicts"], result["recovered_ms"]) =
                (json!({ "a": t }), json!({ "a": 5, "b": 7 }));
        } else if t == 1 && result["phase"] == 0.25 {
            result["outcome"] = "false_positive".into();
        }
        dir.write(&path, result.to_string());
    }
    let said = dir.fdlab("aggregate results-toy --out o").stdout;
    let answer = "The lowest t that survived pause:1 in each of 2 trials is 2. With it, all know of kill \
                  after 200 ms, against 100 ms with 1.";
    assert!(said.contains(answer), "{said}");
    assert!(dir.read("o/trade_off.svg").contains("pause:1"));
    let cells = csv(&dir.read("o/cells.csv"));
    let cell = cells.iter().find(|it| it["fault"] == "kill" && it["set_t"] == "3").unwrap();
    assert_eq!([&cell["wrong_verdicts"], &cell["median_recovery_ms"]], ["6", "7"]);
}

#[test]
fn any_damage_to_a_scenario_is_refused_by_the_file_s_name_or_leaves_it_sound() {
    let dir = Dir::new();
    toy(&dir, |it| it["detection"] = json!({ "http": "http://127.0.0.1:{port}/", "lacks": "up" }));
    let sound = dir.read("toy.json");
    let (mut rng, mut accepted) = (Rng::new(6), 0);
    for _ in 0..300 {
        dir.write("toy.json", mangle(&mut rng, &sound));
        // No folder can be made inside a file, so a sound scenario stops there.
        let ran = dir.run(FDLAB, "scenario toy.json --out observer/out");
        let is_sound = ran.stderr.contains("observer/out");
        ran.assert_refused(1, if is_sound { "Not a directory" } else { "toy.json" });
        accepted += usize::from(is_sound);
    }
    assert!((30..270).contains(&accepted), "{accepted} accepted");
}

#[test]
fn stored_results_give_known_figures_and_diff_compares_them() {
    let dir = Dir::new();
    dir.unpack("scenario-1");
    let template: Value =
        serde_json::from_str(&dir.read("scenario-1/runs/kill_1_1/result.json")).unwrap();
    let mut manifest: Value =
        serde_json::from_str(&dir.read("scenario-1/scenario-run.json")).unwrap();
    manifest["plan"]["trials"] = 10.into();
    for (folder, last_ms) in [("old", 2000), ("new", 2600)] {
        dir.write(&format!("{folder}/scenario-run.json"), manifest.to_string());
        for number in 1..=10 {
            let mut result = template.clone();
            result["knew_ms"] = json!({ "a": 1000 + number, "b": last_ms + number });
            dir.write(&format!("{folder}/runs/kill_1_{number}/result.json"), result.to_string());
        }
    }
    assert_eq!(dir.fdlab("diff scenario-1 scenario-1 --json").json()["regressions"], 0);
    let changes = dir.run(FDLAB, "diff old new --json").json()["changes"].take();
    let brief =
        |change: &Value| json!([change["cell"], change["old"], change["new"], change["finding"]]);
    assert_eq!(brief(&changes[0]), json!(["kill, first knows", 1005.5, 1005.5, "not significant"]));
    assert_eq!(brief(&changes[1]), json!(["kill, all know", 2005.5, 2605.5, "regression"]));
}

#[test]
fn each_built_in_scenario_prints_as_a_file_that_lacks_only_its_programs() {
    let dir = Dir::new();
    for (name, package) in
        [("serf", "serf"), ("etcd", "etcd-server"), ("redis-sentinel", "redis-tools")]
    {
        dir.write("copy.json", dir.fdlab(&format!("scenario {name} --print")).stdout);
        let output =
            dir.command(FDLAB, "scenario copy.json").env("PATH", dir.path("")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains("was not found") && said.contains(package), "{said}");
    }
}

#[cfg(feature = "cluster")]
#[test]
fn our_own_cluster_is_measured_by_its_log_or_over_http() {
    let dir = Dir::new();
    let flags = "--trials 1 --fault stop --set size=3,timeout_ms=2000 --json";
    let mut scenario: Value =
        serde_json::from_str(&dir.fdlab("scenario kvnode --print").stdout).unwrap();
    scenario["detection"] =
        json!({ "http": "http://127.0.0.1:{port}/members?all=1", "contains": "\"dead\"" });
    dir.write("asking.json", scenario.to_string());
    for name in ["kvnode", "asking.json"] {
        let cell = dir.fdlab(&format!("scenario {name} {flags}")).json()["cells"][0].take();
        assert!(cell["median_detection_ms"].as_f64().is_some_and(|ms| ms > 1000.0), "{cell}");
    }
}
