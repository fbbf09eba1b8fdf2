use super::{joining, launch, member};
use crate::support::{Dir, FDLAB, Line, fixed_port, listener, wait_until};
use nix::sys::signal::Signal;
use serde_json::json;
use std::io::Read;

#[test]
fn nodes_that_list_each_other_form_one_cluster_founded_by_the_lowest_id() {
    let dir = Dir::new();
    let ports = [fixed_port(), fixed_port()];
    let flags = |own: usize| {
        format!("--port {} --peers 127.0.0.1:{},localhost:{}", ports[own], ports[0], ports[1])
    };
    let b = launch(&dir, "b", &flags(1));
    assert!(
        b.await_event("join_waiting", 1)["extra"]["message"]
            .as_str()
            .unwrap()
            .contains(&ports[0].to_string())
    );
    assert_eq!(
        (b.get("/ready").status, b.get("/health").status, b.http("PUT", "/kv/k", "1").status),
        (503, 200, 503)
    );
    let a = member(&dir, "a", &flags(0));
    a.await_status("b", "alive");
    assert_eq!([&a.listed("a")["node_key"], &a.listed("b")["node_key"]], [1, 2]);
}

#[test]
fn a_kill_is_a_death_a_sigterm_is_not_and_both_can_return_on_new_ports() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--on_event echo~$KVNODE_PEER_ID~>>~hook");
    let mut b = joining(&dir, "b", &a, "");
    let mut c = joining(&dir, "c", &a, "");
    let d = joining(&dir, "d", &a, "");
    for node in [&a, &b, &c, &d] {
        wait_until("full views", || node.get("/members/").json().as_array().unwrap().len() == 4);
    }
    assert_eq!(a.http("POST", "/members/retire", r#"{"id":"c"}"#).status, 409);
    assert!(b.end(Signal::SIGTERM).success());
    c.end(Signal::SIGKILL);
    for node in [&a, &d] {
        node.await_status("b", "left");
        assert_eq!(node.await_event("declared_dead", 1)["peer_id"], "c");
        assert_eq!(
            (
                node.events("declared_dead").len(),
                node.get("/members").json().as_array().unwrap().len()
            ),
            (1, 2)
        );
    }
    wait_until("the command", || dir.read("hook") == "c\n");

    let key = a.listed("c")["node_key"].clone();
    let _b = member(&dir, "b", "");
    let mut c = member(&dir, "c", "");
    d.await_status("b", "alive");
    d.await_status("c", "alive");
    assert_eq!(
        (&d.listed("c")["node_key"], &d.listed("c")["address"]),
        (&key, &json!(c.address()))
    );
    assert_eq!(d.http("DELETE", "/members/leave", r#"{"id":"c"}"#).status, 204);
    assert!(c.ended().success());
    a.await_status("c", "left");
}

#[test]
fn a_retired_node_is_refused_and_keeps_its_data_for_export() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    a.http("PUT", "/kv/k", "1");
    joining(&dir, "b", &a, "").end(Signal::SIGTERM);
    a.await_status("b", "left");
    assert_eq!(a.http("POST", "/members/retire", r#"{"id":"nobody"}"#).status, 404);
    assert_eq!(a.http("POST", "/members/retire", r#"{"id":"b"}"#).status, 204);
    let b = launch(&dir, "b", "");
    b.await_event("node_retired", 1);
    assert_eq!(
        (b.http("PUT", "/kv/k", "2").status, &a.listed("b")["status"]),
        (403, &json!("retired"))
    );
    assert_eq!((b.get("/kv/k").status, b.get("/kv/k?stale").body.as_str()), (503, "1"));
    let export = dir.fdlab(&format!("kv export --force --addr {}", b.address()));
    assert_eq!(export.json()["key"], "k");

    drop((a, b));
    let b = launch(&dir, "b", "");
    assert_eq!((b.get("/members").json(), &b.listed("a")["status"]), (json!([]), &json!("dead")));
}

#[test]
fn a_guest_is_listed_everywhere_is_sent_the_list_and_times_out() {
    let dir = Dir::new();
    let (socket, guest) = listener();
    let a = member(&dir, "a", "--suspect_beats 15 --dead_beats 30");
    let b = joining(&dir, "b", &a, "");
    let list = json!([{ "id": guest, "last_heartbeat": 3, "last_timestamp": 1 }, { "id": "b", "last_heartbeat": u64::MAX }]).to_string();
    assert_eq!(a.http("POST", "/members", &list).status, 200);
    b.await_status(&guest, "alive");
    assert!(
        b.listed(&guest)["node_key"].is_null()
            && a.listed("b")["last_heartbeat"].as_u64().unwrap() < 1 << 32
    );

    let mut received = [0; 13];
    Line::new(socket.accept().unwrap().0).0.read_exact(&mut received).unwrap();
    assert_eq!(&received, b"POST /members");
    a.await_status(&guest, "dead");
    a.http("POST", "/members", &list);
    assert_eq!(a.listed(&guest)["status"], "dead");

    let joined = a.http(
        "POST",
        "/members/join",
        &json!({ "id": "g", "address": guest, "joined_timestamp": 5 }).to_string(),
    );
    assert!(
        joined
            .json()
            .as_array()
            .unwrap()
            .iter()
            .any(|entry| entry["id"] == "g" && entry["joined_timestamp"] == 5)
    );
    assert_eq!(a.http("POST", "/members/join", r#"{"id":"g"}"#).status, 400);
}

/// Stops the harness's nodes, which outlive any one command, even if the test fails.
struct Down<'a>(&'a Dir);

impl Drop for Down<'_> {
    fn drop(&mut self) {
        self.0.run(FDLAB, "cluster down");
    }
}

#[test]
fn the_harness_starts_adds_lists_kills_and_stops() {
    let dir = Dir::new();
    let ports = [(); 2].map(|()| fixed_port());
    let _down = Down(&dir);
    dir.fdlab(&format!("cluster up --size 1 --port {}", ports[0]));
    dir.fdlab(&format!("cluster add --port {}", ports[1]));
    dir.run(FDLAB, "cluster up").assert_refused(1, "already running");
    dir.fdlab(&format!("cluster kill 127.0.0.1:{}", ports[1]));
    wait_until("the death", || dir.fdlab("cluster list").stdout.contains("dead"));
    assert_eq!(dir.fdlab("cluster down --json").json().as_array().unwrap().len(), 1);
    dir.run(FDLAB, "cluster list").assert_refused(1, "no cluster");
}
