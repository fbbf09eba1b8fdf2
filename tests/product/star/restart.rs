//! A leader's data folder.

use super::{dead, ping, worker};
use crate::support::{Dir, KVNODE, Node, fixed_port, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const TABLE: &str = "data/workers.jsonl";
const NEVER: &str = "--hb_timeout_ms 3600000";
const SOON: &str = "--hb_interval_ms 50 --hb_timeout_ms 1500";

fn leader(dir: &Dir, name: &str, flags: &str) -> Node {
    dir.node(name, &format!("--role leader --data_dir data {flags}"))
}

fn table(leader: &Node) -> Value {
    leader.connect().call(json!({ "type": "WORKERS" }))
}

/// Each listed worker's generation, by its id.
fn generations(leader: &Node) -> Value {
    let table = table(leader);
    let rows = table["workers"].as_array().unwrap().iter();
    rows.map(|row| (row["worker_id"].as_str().unwrap(), row["generation"].clone())).collect()
}

fn await_saved(dir: &Dir, text: &str) {
    wait_until(text, || dir.read(TABLE).contains(text));
}

#[test]
fn what_happened_while_the_leader_was_down_is_reported_once() {
    let (dir, port) = (Dir::new(), fixed_port());
    let mut first = leader(&dir, "first", &format!("--port {port} {NEVER}"));
    let ids = ["lives", "dies", "restarts", "leaves"];
    let [_lives, dies, restarts, mut leaves] = ids.map(|id| worker(&dir, id, &first));
    ids.iter().for_each(|id| await_saved(&dir, id));
    leaves.end(Signal::SIGTERM);
    await_saved(&dir, r#""gone":["leaves"]"#);
    first.end(Signal::SIGKILL);
    drop((dies, restarts));
    let _restarted = worker(&dir, "restarts", &first);

    let mut second = leader(&dir, "second", &format!("--port {port} {SOON}"));
    assert_eq!(second.await_event("workers_remembered", 1)["extra"]["count"], 3);
    assert_eq!(second.await_event("worker_restarted", 1)["peer_id"], "restarts");
    let evidence = &second.await_event("declared_dead", 1)["extra"];
    assert!(evidence["silence_us"].as_u64() >= Some(1_500_000));
    let before = generations(&second);
    assert!(second.end(Signal::SIGTERM).success());
    assert_eq!(dead(&second), ["dies"]);
    assert_eq!(generations(&leader(&dir, "third", NEVER)), before);
}

#[test]
fn a_verdict_that_the_log_did_not_take_is_repeated() {
    let (dir, port) = (Dir::new(), fixed_port());
    dir.write(TABLE, r#"{"format":1,"workers":{"dies":1}}"#);
    let flags = format!("--role leader --port {port} --data_dir data --log_path /dev/full");
    let mut command =
        dir.command(KVNODE, &format!("{flags} --hb_timeout_ms 20 --on_event touch~declared"));
    let mut first = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    wait_until("the verdict", || dir.path("declared").exists());
    kvnode_support::os::process::signal(first.id(), Signal::SIGTERM).unwrap();
    first.wait().unwrap();
    assert_eq!(generations(&leader(&dir, "second", NEVER)), json!({ "dies": 1 }));
}

#[test]
fn the_table_says_that_it_is_filling_for_one_timeout() {
    for flags in ["", "--data_dir data"] {
        let dir = Dir::new();
        let patient = dir.node("patient", &format!("--role leader {NEVER} {flags}"));
        patient.connect().call(ping("w", u64::MAX));
        let command = format!("workers --addr {}", patient.address());
        let shown = dir.fdlab(&command).stdout;
        assert!(
            shown.contains("still filling") && shown.contains(&u64::MAX.to_string()),
            "{shown}"
        );
        let listed = dir.fdlab(&format!("{command} --json")).json();
        assert_eq!(listed["filling"], true);
        assert_eq!(listed["workers"][0]["generation"], u64::MAX);
        drop(patient);
        let quick = dir.node("quick", &format!("--role leader --hb_timeout_ms 100 {flags}"));
        wait_until("a full table", || table(&quick)["filling"] == false);
        assert!(
            !dir.fdlab(&format!("workers --addr {}", quick.address())).stdout.contains("filling")
        );
    }
}

#[test]
fn a_hundred_thousand_workers_are_kept_and_the_file_shrinks_when_they_die() {
    let dir = Dir::new();
    let mut first = leader(&dir, "first", &format!("{NEVER} --log_level warn"));
    let mut line = first.connect();
    for batch in 0..100 {
        let ping = |n| format!("{{\"type\":\"WORKER_PING\",\"worker_id\":\"{batch}-{n}\"}}\n");
        line.send((0..1000).map(ping).collect::<String>());
        (0..1000).for_each(|_| assert!(line.receive().is_object()));
    }
    await_saved(&dir, "\"99-999\"");
    first.end(Signal::SIGKILL);
    let _second = leader(&dir, "second", "--hb_interval_ms 500 --hb_timeout_ms 1000");
    wait_until("an empty table", || dir.read(TABLE) == "{\"format\":1,\"workers\":{}}\n");
    assert_eq!(dir.read("second.jsonl").matches("\"declared_dead\"").count(), 100_000);
}

#[test]
fn a_folder_that_is_in_use_a_members_damaged_or_newer_is_refused_and_left_alone() {
    let dir = Dir::new();
    let run = |folder| dir.run(KVNODE, &format!("--role leader --port 0 --data_dir {folder}"));
    let running = leader(&dir, "running", "");
    wait_until("the lock", || dir.path(TABLE).exists());
    run("data").assert_refused(1, "locked by another running node");
    drop(running);
    #[cfg(feature = "cluster")]
    dir.run(KVNODE, "--role member --port 0 --data_dir data")
        .assert_refused(1, "a leader's folder");
    dir.unpack("data-1");
    run("data-1").assert_refused(1, "a member's folder");
    let head = "{\"format\":1,\"workers\":{}}\n";
    for (contents, cause) in [
        (String::new(), "damaged at line 1"),
        ("{\"format\":1,\"workers\":{\"a\":-1}}\n".into(), "damaged at line 1"),
        (format!("{head}nonsense\n{{\"workers\":{{}},\"gone\":[]}}\n"), "damaged at line 2"),
        ("{\"format\":2}\n".into(), "upgrade kvnode"),
    ] {
        dir.write(TABLE, &contents);
        run("data").assert_refused(1, cause);
        assert_eq!(dir.read(TABLE), contents);
    }
}

#[test]
fn a_table_of_format_1_opens_and_its_torn_last_line_is_warned_of() {
    let dir = Dir::new();
    dir.unpack("leader-1");
    let leader = dir.node("leader", &format!("--role leader --data_dir leader-1 {NEVER}"));
    let expected = json!({ "kept": 1, "new \"é\"": u64::MAX, "restarted": 3, "unnumbered": null });
    assert_eq!(generations(&leader), expected);
    assert_eq!(table(&leader)["workers"][0]["remembered"], true);
    wait_until("the warning", || leader.stderr().contains("unfinished line, 4"));
}

#[test]
fn a_full_or_hung_disk_is_warned_of_and_stops_no_detection() {
    for (obstacle, cause) in [("ln -s /dev/full", "No space left"), ("mkfifo", "does not answer")] {
        let dir = Dir::new();
        let obstruct = format!("mkdir data && {obstacle} data/workers.new");
        assert!(dir.shell(&obstruct).status().unwrap().success());
        let mut leader = leader(&dir, "leader", SOON);
        let _lives = worker(&dir, "lives", &leader);
        leader.connect().call(ping("dies", 1));
        wait_until(cause, || leader.stderr().contains(cause));
        assert_eq!(leader.await_event("declared_dead", 1)["peer_id"], "dies");
        // A failed write takes its draft away, and with it the link.
        if obstacle != "mkfifo" {
            leader.await_event("storage_recovered", 1);
            await_saved(&dir, "lives");
        }
        assert!(leader.end(Signal::SIGTERM).success());
        assert_eq!(leader.events("storage_failed").len(), 1);
    }
}

#[test]
fn a_table_that_is_deleted_under_its_leader_is_written_again() {
    let dir = Dir::new();
    let leader = leader(&dir, "leader", NEVER);
    leader.connect().call(ping("early", 1));
    await_saved(&dir, "early");
    std::fs::remove_file(dir.path(TABLE)).unwrap();
    leader.connect().call(ping("late", 1));
    await_saved(&dir, "early");
}
