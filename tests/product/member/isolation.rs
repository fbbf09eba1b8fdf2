//! A member that hears fewer than half of the others.

use super::{await_watching, joining, launch, member};
use crate::support::{Dir, fixed_port, wait_until};
use nix::sys::signal::Signal;

#[test]
fn an_isolated_member_says_so_serves_on_and_runs_only_the_commands_that_still_hold() {
    let dir = Dir::new();
    dir.write("hook.json", r#"{"on_event": "echo $KVNODE_EVENT $KVNODE_PEER_ID >> ran"}"#);
    dir.write("ran", "");
    let hook = "--config hook.json --on_event_for isolated,isolation_ended";
    let mut nodes = vec![member(&dir, "m0", &format!("--log_level debug {hook}"))];
    for id in ["m1", "m2", "m3"] {
        nodes.push(joining(&dir, id, &nodes[0], "--log_level debug"));
    }
    await_watching(&nodes);
    let (own, others) = nodes.split_first().unwrap();
    let cursor = own.get("/events?members=1").json()["cursor"].as_str().unwrap().to_owned();
    others.iter().for_each(|node| node.suspend());

    own.await_event("declared_dead", 3);
    let extra = &own.await_event("isolated", 1)["extra"];
    assert_eq!([&extra["heard"], &extra["members"]], [1, 4]);
    let ready = own.get("/ready");
    assert!(ready.status == 503 && ready.body.contains("hears 1 of 4"), "{ready:?}");
    assert_eq!(own.get("/members?tag=none").header("X-Isolated"), Some("true"));
    assert_eq!(own.listed("m0")["isolated"], true);
    assert!(own.get("/metrics").body.contains("kvnode_isolated 1\n"));
    assert_eq!(
        own.get(&format!("/events?since={cursor}")).json()["events"][0]["event"],
        "isolated"
    );
    assert_eq!([own.http("PUT", "/kv/k", "1"), own.get("/kv/k")].map(|it| it.status), [201, 200]);

    others[..2].iter().for_each(|node| node.signal(Signal::SIGCONT));
    wait_until("the held command", || dir.read("ran").contains("declared_dead"));
    assert_eq!(dir.read("ran"), "isolated\nisolation_ended\ndeclared_dead m3\n");
    assert_eq!((own.events("declared_alive").len(), own.get("/ready").status), (2, 200));
}

#[test]
fn a_command_that_is_held_back_outlasts_a_restart() {
    let dir = Dir::new();
    let flags =
        format!("--log_level debug --port {} --on_event echo~$KVNODE_PEER_ID>>ran", fixed_port());
    let mut nodes = vec![member(&dir, "m0", &flags)];
    for id in ["m1", "m2"] {
        nodes.push(joining(&dir, id, &nodes[0], "--log_level debug"));
    }
    await_watching(&nodes);
    nodes[1..].iter().for_each(|node| node.suspend());
    nodes[0].await_event("declared_dead", 2);
    nodes[0].end(Signal::SIGTERM);
    let again = launch(&dir, "m0", &flags);
    again.await_event("isolated", 2);
    assert_eq!(dir.read("ran"), "");
    nodes[1].signal(Signal::SIGCONT);
    wait_until("the held command", || dir.read("ran") == "m2\n");
}

#[test]
fn a_held_command_runs_when_its_member_is_retired() {
    let dir = Dir::new();
    let mut nodes =
        vec![member(&dir, "m0", "--log_level debug --on_event echo~$KVNODE_PEER_ID>>ran")];
    for id in ["m1", "m2"] {
        nodes.push(joining(&dir, id, &nodes[0], "--log_level debug"));
    }
    await_watching(&nodes);
    nodes[1..].iter().for_each(|node| node.suspend());
    nodes[0].await_event("declared_dead", 2);
    nodes[0].http("POST", "/members/retire", r#"{"id":"m1","force":true}"#);
    wait_until("both commands", || dir.read("ran") == "m1\nm2\n");
}

#[test]
fn the_last_command_about_an_id_is_a_return_however_it_came_back() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--on_event echo~$KVNODE_EVENT>>ran");
    let flags = format!("--port {}", fixed_port());
    let mut b = joining(&dir, "b", &a, &flags);
    for (round, is_wiped) in [(1, false), (2, true)] {
        b.end(Signal::SIGKILL);
        a.await_event("declared_dead", round);
        match is_wiped {
            true => std::fs::remove_dir_all(dir.path("b")).unwrap(),
            false => _ = a.http("DELETE", "/members/leave", r#"{"id":"b"}"#),
        }
        b = joining(&dir, "b", &a, &flags);
        wait_until("its return", || {
            dir.read("ran") == "declared_dead\ndeclared_alive\n".repeat(round)
        });
    }
    // A newcomer hears of the dead b and the live one together, so nothing has returned for it.
    let c = joining(&dir, "c", &a, "--on_event echo~$KVNODE_EVENT>>ran_on_c");
    wait_until("c to know b", || c.events("member_joined").len() == 2);
    b.end(Signal::SIGKILL);
    wait_until("the death", || dir.read("ran_on_c").contains("declared_dead"));
    assert_eq!(dir.read("ran_on_c"), "declared_dead\n");
}

#[test]
fn a_member_that_gossips_seldom_is_not_declared_dead_while_it_answers() {
    let dir = Dir::new();
    let a = member(
        &dir,
        "a",
        "--profile lazy --gossip_interval_ms 200 --suspect_beats 2 --dead_beats 15",
    );
    let _b = joining(&dir, "b", &a, "--profile lazy --gossip_interval_ms 600000");
    a.await_event("member_suspected", 3);
    assert!(a.events("declared_dead").is_empty());
}

#[test]
fn a_guest_that_dies_while_a_member_is_down_is_declared_and_one_that_leaves_is_not() {
    let dir = Dir::new();
    let b = member(&dir, "b", "");
    let mut first = joining(&dir, "a", &b, "");
    for id in ["dies", "leaves"] {
        first.http("POST", "/members/join", &format!(r#"{{"id":"{id}","timeout_ms":3000}}"#));
        b.await_status(id, "alive");
    }
    first.end(Signal::SIGTERM);
    b.http("DELETE", "/members/leave", r#"{"id":"leaves"}"#);
    b.await_status("dies", "dead");
    let second = joining(&dir, "a", &b, "");
    assert_eq!(second.await_event("declared_dead", 1)["peer_id"], "dies");
    assert_eq!(second.listed("leaves")["status"], "left");
}
