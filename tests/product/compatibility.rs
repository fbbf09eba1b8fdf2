//! What earlier versions stored. The files in `tests/fixtures` are never regenerated: a new format
//! gets a new folder beside them.

use crate::support::{Dir, csv, wait_until};
use serde_json::{Value, json};
use std::collections::HashMap;

/// `grid` holds the flags that the fixture was made with.
fn a_sweep_resumes_and_gives_the_same_figures(fixture: &str, grid: &str, trials: usize) {
    let dir = Dir::new();
    dir.unpack(fixture);
    let tables = ["heatmap", "scatter", "heatmap_median", "trials"];
    let read = || tables.map(|name| csv(&dir.read(&format!("{fixture}/{name}.csv"))));
    let stored = read();
    // Otherwise a table that was not written again would equal itself.
    for name in tables {
        std::fs::remove_file(dir.path(&format!("{fixture}/{name}.csv"))).unwrap();
    }
    let ran = dir.fdlab(&format!("aggregate {fixture}/runs --out {fixture} --json"));
    assert_eq!(ran.json()["trials"], trials);
    for (stored, now) in stored.iter().zip(read()) {
        assert_eq!(stored.len(), now.len());
        // Later versions may add columns.
        for (column, value, now) in stored
            .iter()
            .zip(&now)
            .flat_map(|(row, now)| row.iter().map(move |(column, value)| (column, value, now)))
        {
            assert_eq!(now.get(column), Some(value), "{column}");
        }
    }

    // A sweep refuses to mix in another niceness, CPU set or quota, so the fixture is given this test's.
    dir.fdlab("sweep --intervals 50 --timeouts 250 --trials 1 --warmup_ms 0 --out here");
    let manifest = |folder| -> Value {
        serde_json::from_str(&dir.read(&format!("{folder}/sweep.json"))).unwrap()
    };
    let (here, mut stored) = (manifest("here"), manifest(fixture));
    for key in ["inherited", "cpu_quota"] {
        if let Some(value) = here["settings"].get(key) {
            stored["settings"][key] = value.clone();
        }
    }
    dir.write(&format!("{fixture}/sweep.json"), stored.to_string());
    let resumed =
        dir.fdlab(&format!("sweep {grid} --timeouts 250 --warmup_ms 200 --out {fixture}"));
    assert!(resumed.stderr.contains("already done"), "{}", resumed.stderr);
}

#[test]
fn results_of_format_1_resume_and_give_the_same_figures() {
    a_sweep_resumes_and_gives_the_same_figures("results-1", "--intervals 50,100 --trials 2", 4);
}

#[test]
fn results_of_format_2_resume_and_give_the_same_figures() {
    a_sweep_resumes_and_gives_the_same_figures("results-2", "--intervals 100 --trials 3", 3);
}

#[test]
fn each_kind_of_study_in_format_3_gives_the_same_figures() {
    a_sweep_resumes_and_gives_the_same_figures("results-3", "--intervals 100 --trials 3", 3);
    gives_the_same_tables("compare-3", &["compare", "percentiles", "ratios", "trials"], |_, _| {
        false
    });
    gives_the_same_tables("jitter-3", &["jitter", "latest"], |_, _| false);
    gives_the_same_tables("limit-3", &["limit", "latest"], |_, _| false);
    gives_the_same_tables("scenario-3", &["cells", "trials"], |_, _| false);
}

#[test]
fn a_leader_s_owed_commands_and_dismissals_of_format_1_open() {
    let dir = Dir::new();
    dir.unpack("leader-1-owed");
    let command = "--on_event echo~$KVNODE_PEER_ID~$KVNODE_TAG_T>>ran";
    let leader = dir.node("leader", &format!("--role leader --data_dir leader-1-owed {command}"));
    wait_until("the commands", || dir.read("ran") == "first é\nsecond é\n");
    let ping = json!({ "type": "WORKER_PING", "worker_id": "first", "generation": 7 });
    assert_eq!(leader.connect().call(ping)["dismissed_ms"], 1_798_881_284_292_u64);
}

#[test]
fn jitter_samples_of_format_1_give_the_same_figures() {
    let dir = Dir::new();
    dir.unpack("jitter-1");
    let stored: f64 = csv(&dir.read("jitter-1/jitter.csv"))[0]["p50_us"].parse().unwrap();
    let read = dir.fdlab("diff jitter-1 jitter-1 --json").json();
    assert!((read["changes"][0]["old"].as_f64().unwrap() - stored).abs() < 1e-3, "{read}");
}

/// Whatever a stored table has, `aggregate` gives again, but for the fields that `is_withheld`.
fn gives_the_same_tables(
    fixture: &str,
    tables: &[&str],
    is_withheld: fn(&HashMap<String, String>, &str) -> bool,
) {
    let dir = Dir::new();
    dir.unpack(fixture);
    dir.fdlab(&format!("aggregate {fixture} --out again"));
    for table in tables {
        let [stored, now] =
            [fixture, "again"].map(|folder| csv(&dir.read(&format!("{folder}/{table}.csv"))));
        assert!(!stored.is_empty());
        for row in &stored {
            let is_same = |now: &HashMap<_, _>| {
                row.iter().all(|(column, value)| now[column] == *value || is_withheld(row, column))
            };
            assert!(
                now.iter().any(is_same) || is_withheld(row, ""),
                "{table}: {row:?} is not in {now:?}"
            );
        }
    }
    if fixture.starts_with("limit") {
        return;
    }
    let changes = dir.fdlab(&format!("diff {fixture} {fixture} --json")).json();
    assert!(!changes["changes"].as_array().unwrap().is_empty());
}

#[test]
fn a_comparison_of_format_1_gives_the_same_figures() {
    // The floor's samples were never stored.
    let is_floor = |row: &HashMap<_, String>, _: &str| {
        row.get("variant").is_some_and(|it| it.contains("floor"))
    };
    gives_the_same_tables("compare-1", &["compare", "percentiles", "ratios", "trials"], is_floor);
}

#[test]
fn a_scenario_of_format_1_gives_the_same_figures() {
    gives_the_same_tables("scenario-1-tables", &["cells", "trials"], |_, _| false);
}

#[test]
fn jitter_of_format_1_gives_the_same_table_and_is_left_as_it_is() {
    // It has too few samples for these.
    gives_the_same_tables("jitter-1", &["jitter"], |_, column| column.contains("p9"));
    let dir = Dir::new();
    dir.unpack("jitter-1");
    let blocks = dir.read("jitter-1/blocks.jsonl");
    dir.run(crate::support::FDLAB, "aggregate jitter-1").assert_refused(1, "release 0.1");
    assert!(dir.command("cp", "-r jitter-1 copy").status().unwrap().success());
    let twice = dir.fdlab("aggregate jitter-1 copy --out both --json").json();
    assert_eq!(
        twice["cells"][0]["samples"].to_string(),
        csv(&dir.read("jitter-1/jitter.csv"))[0]["samples"]
    );
    dir.run(crate::support::FDLAB, "jitter --out jitter-1").assert_refused(1, "release 0.1");
    assert_eq!(dir.read("jitter-1/blocks.jsonl"), blocks);
}
