//! A verdict's command runs at least once, whatever happens to its node.

use crate::support::{Dir, KVNODE, Node, fixed_port, read_log, wait_until};
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use serde_json::json;
use std::collections::BTreeSet;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

const LEADER: &str = "--role leader --hb_interval_ms 50 --hb_timeout_ms 200";
/// It waits for the file `go`, but not for longer than its node lives.
const WAITS: &str = r#"until [ -e go ]; do kill -0 $1 || exit; sleep 0.02; done; echo "$KVNODE_PEER_ID $KVNODE_TAG_T" >> ran"#;

fn doom_worker(leader: &Node, id: &str) {
    leader.connect().call(json!({ "type": "WORKER_PING", "worker_id": id, "tags": { "t": "x" } }));
}

#[cfg(feature = "cluster")]
fn doom_guest(member: &Node, id: &str) {
    let body = json!({ "id": id, "timeout_ms": 200, "tags": { "t": "x" } }).to_string();
    let mut line = member.connect();
    let head = format!("POST /members/join HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
    line.send(head + &body);
    assert!(std::io::read_to_string(line.0).unwrap().starts_with("HTTP/1.1 20"));
}

/// A role with a folder, and how to give it something that will die.
type Role = (&'static str, fn(&Node, &str));

const ROLES: &[Role] = &[
    (LEADER, doom_worker),
    #[cfg(feature = "cluster")]
    ("--role member --data_dir data", doom_guest),
];

#[test]
fn what_is_owed_at_a_stop_or_a_kill_runs_after_the_restart_in_order_and_then_no_more() {
    for ((role, doom), signal) in
        ROLES.iter().flat_map(|it| [(it, Signal::SIGTERM), (it, Signal::SIGKILL)])
    {
        let dir = Dir::new();
        dir.script("hook", WAITS);
        let flags = format!("{role} --on_event exec~./hook~$PPID");
        let mut first = dir.node("first", &flags);
        for (id, count) in ["c", "a", "b"].into_iter().zip(1..) {
            doom(&first, id);
            first.await_event("declared_dead", count);
        }
        assert_eq!(first.end(signal).success(), signal == Signal::SIGTERM);
        let mut second = dir.node("second", &flags);
        assert_eq!(second.await_event("on_event_resumed", 1)["extra"]["count"], 3);
        dir.write("go", "");
        wait_until("the commands", || dir.read("ran").contains("c x\na x\nb x\n"));
        assert!(second.end(Signal::SIGTERM).success());
        if signal == Signal::SIGTERM {
            let mut third = dir.node("third", &flags);
            assert!(third.end(signal).success() && third.events("on_event_resumed").is_empty());
        }
    }
}

/// `ROUNDS=200` makes it longer.
#[test]
fn every_death_in_the_log_has_its_command_after_stops_and_kills_at_random_moments() {
    let rounds = std::env::var("ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    for (role, doom) in ROLES {
        let (dir, mut rng) = (Dir::new(), Rng::new(1));
        let flags = format!("{role} --on_event sleep~0.05;echo~$KVNODE_PEER_ID>>ran");
        for round in 0..rounds {
            let mut node = dir.node("node", &flags);
            for number in 0..5 {
                doom(&node, &format!("{round}-{number}"));
                std::thread::sleep(Duration::from_millis(rng.below(160)));
            }
            node.end(if rng.chance(0.5) { Signal::SIGKILL } else { Signal::SIGTERM });
        }
        let last = dir.node("node", &flags);
        let log = read_log(&last.log).into_iter().filter(|line| line["event"] == "declared_dead");
        let deaths: BTreeSet<_> =
            log.map(|it| it["peer_id"].as_str().unwrap().to_owned()).collect();
        let ran = || dir.read("ran").lines().map(String::from).collect::<BTreeSet<_>>();
        wait_until("every command", || deaths.is_subset(&ran()));
        assert!(deaths.len() >= rounds);
        println!("{role}: {} deaths, {} commands", deaths.len(), dir.read("ran").lines().count());
    }
}

#[test]
fn a_command_that_outlives_its_node_ends_before_the_next_begins() {
    let dir = Dir::new();
    dir.script("hook", "echo begin >> ran; sleep 3; echo end >> ran");
    let flags = format!("{LEADER} --on_event ./hook");
    let mut first = dir.node("first", &flags);
    doom_worker(&first, "w");
    wait_until("its process", || {
        dir.read("leader-0.kvnode/on_event/commands.jsonl").contains("ticks")
    });
    first.end(Signal::SIGKILL);
    let _second = dir.node("second", &flags);
    wait_until("both runs", || dir.read("ran").lines().count() >= 4);
    assert!(dir.read("ran").starts_with("begin\nend\nbegin\nend\n"));
}

#[test]
fn a_command_that_a_signal_ends_is_run_again_but_not_for_ever() {
    let dir = Dir::new();
    let detector = detector_of_nobody(&dir, "echo>>ran;kill~$$");
    detector.await_event("on_event_failed", 2);
    assert_eq!(dir.read("ran").len(), 3);
}

#[test]
fn a_leader_that_runs_commands_remembers_its_workers_unasked() {
    let (dir, port) = (Dir::new(), fixed_port());
    let flags = format!("{LEADER} --port {port} --on_event echo~$KVNODE_PEER_ID>>ran");
    let mut first = dir.node("first", &format!("{flags} --hb_timeout_ms 600000"));
    doom_worker(&first, "w");
    first.end(Signal::SIGTERM);
    assert!(dir.path(&format!("leader-{port}.kvnode")).is_dir());
    let _second = dir.node("second", &flags);
    wait_until("the command", || dir.read("ran") == "w\n");
}

fn detector_of_nobody(dir: &Dir, command: &str) -> Node {
    let flags =
        format!("--role detector --peer_addr 127.0.0.1:{} --on_event {command}", fixed_port());
    let detector = dir.node("a", &flags);
    detector.await_event("declared_dead", 1);
    detector
}

#[test]
fn a_node_with_no_folder_finishes_its_commands_before_it_stops() {
    let dir = Dir::new();
    assert!(detector_of_nobody(&dir, "sleep~3;touch~ran").end(Signal::SIGTERM).success());
    assert!(dir.path("ran").exists());
}

#[test]
fn a_slow_command_is_warned_of_and_not_killed_and_named_if_its_node_cannot_wait() {
    let dir = Dir::new();
    dir.script("hook", WAITS);
    let mut detector = detector_of_nobody(&dir, "exec~./hook~$PPID");
    assert_eq!(detector.end(Signal::SIGTERM).code(), Some(1));
    assert_eq!(detector.events("on_event_slow").len(), 1);
    let named = detector.await_event("on_event_failed", 1);
    assert!(named["peer_id"] == "B" && named.to_string().contains("stopped before it ended"));
}

/// The limit counts all of a user's threads, so it takes a user with no others.
#[test]
#[ignore = "needs root"]
fn privileged_connections_leave_threads_for_commands() {
    let dir = Dir::new();
    assert_eq!(dir.path("").metadata().unwrap().uid(), 0);
    std::fs::set_permissions(dir.path(""), PermissionsExt::from_mode(0o777)).unwrap();
    assert!(dir.command("cp", "").args([KVNODE, "."]).status().unwrap().success());
    let user = 50_000 + std::process::id() % 10_000;
    let confine =
        format!("--nproc=60 setpriv --reuid {user} --regid {user} --clear-groups --pdeathsig KILL");
    let flags =
        format!("{LEADER} --port 0 --log_path leader.jsonl --on_event touch~ran-$KVNODE_PEER_ID");
    let leader =
        dir.start("leader", dir.command("prlimit", &format!("{confine} ./kvnode {flags}")));
    let mut lines: Vec<_> = (0..80).map(|_| leader.connect()).collect();
    let ping = json!({ "type": "WORKER_PING", "worker_id": "w" });
    assert_eq!(lines[79].call(ping)["type"], "HEARTBEAT_ACK");
    assert!(lines[0].receive()["error"].as_str().unwrap().contains("out of threads"));
    wait_until("the command", || dir.path("ran-w").exists());
    assert!(leader.events("on_event_failed").is_empty());
}
