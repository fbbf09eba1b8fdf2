//! Tags of members and guests.

use super::{joining, member};
use crate::support::{Dir, FDLAB, Node, wait_for, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

fn ids(node: &Node, query: &str) -> String {
    let list = node.get(&format!("/members?{query}")).json();
    list.as_array().unwrap().iter().map(|entry| entry["id"].as_str().unwrap()).collect()
}

#[test]
fn tags_spread_change_at_run_time_and_filter_the_list() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--tag role=web --tag zone=x=1,2");
    let b = joining(&dir, "b", &a, "--tag role=web");
    let c = joining(&dir, "c", &a, "");
    wait_until("all three", || ids(&c, "") == "abc");
    for (query, expected) in [
        ("tag=role=web", "ab"),
        ("tag=role%3Dweb&tag=zone=x=1,2", "a"),
        ("tag=zone", "a"),
        ("tag=role=", ""),
    ] {
        assert_eq!(ids(&c, query), expected, "{query}");
    }
    assert_eq!(c.get("/members?tag=").status, 400);

    let patched = b.http("PATCH", "/tags", r#"{"role":null,"draining":"yes"}"#);
    assert_eq!(
        (patched.json(), b.get("/tags").json()),
        (json!({ "draining": "yes" }), patched.json())
    );
    dir.fdlab(&format!("members tag role=web x=1 --addr {}", c.address()));
    assert_eq!(dir.fdlab(&format!("members untag x --addr {}", c.address())).stdout, "role=web\n");
    wait_until("the changes", || ids(&a, "tag=role=web") == "ac");
    for bad in [json!({ "a b": "" }), json!({ "n": 1 }), json!({ "n": "x".repeat(512) }), json!([])]
    {
        for method in ["PUT", "PATCH"] {
            assert_eq!(b.http(method, "/tags", &bad.to_string()).status, 400, "{bad}");
        }
    }
    assert_eq!(b.get("/tags").json(), patched.json());
    dir.run(FDLAB, &format!("members tag web --addr {}", c.address()))
        .assert_refused(2, "NAME=VALUE");
    assert_eq!([a.alarms(), b.alarms(), c.alarms()].concat(), [] as [Value; 0]);
}

#[test]
fn a_guest_with_its_own_timeout_is_listed_for_as_long_as_it_keeps_calling() {
    let dir = Dir::new();
    // No round of gossip comes, and the cluster's own timeout never does.
    let slow = "--gossip_interval_ms 3600000";
    let a = member(&dir, "a", slow);
    let b = super::launch(&dir, "b", &format!("--peers {} {slow}", a.address()));
    a.await_status("b", "alive");
    let call = |timeout_ms: u64| {
        let said = json!({ "id": "g", "tags": { "role": "web" }, "timeout_ms": timeout_ms });
        a.http("POST", "/members/join", &said.to_string()).status
    };
    assert_eq!([call(199), call(86_400_001), call(3_600_000)], [400, 400, 200]);
    wait_until("the guest", || ids(&b, "tag=role=web") == "g");
    assert_eq!(b.listed("g")["timeout_ms"], 3_600_000);
    call(300);
    let death = b.await_event("declared_dead", 1);
    assert_eq!((&death["peer_id"], &death["extra"]["tags"]["role"]), (&json!("g"), &json!("web")));
    assert!(death["extra"]["silence_us"].as_u64() >= Some(300_000));

    let counter = b.listed("g")["last_heartbeat"].as_u64().unwrap() + 1;
    let list = json!([{ "id": "g", "last_heartbeat": counter, "tags": { "role": "db" }, "timeout_ms": 3_600_000 }]);
    assert_eq!(a.http("POST", "/members", &list.to_string()).status, 200);
    wait_until("its return", || ids(&b, "tag=role=db") == "g");
    a.http("POST", "/members", &json!([{ "id": "g", "last_heartbeat": counter + 1 }]).to_string());
    assert_eq!(ids(&a, "tag=role=db"), "g", "a relayed list says nothing of tags");
    let foreign = a.http("POST", "/members", r#"[{"id":"g","last_heartbeat":11,"tags":["x"]}]"#);
    assert!(foreign.status == 200 && foreign.header("X-Warning").is_some());
    a.http("DELETE", "/members/leave", r#"{"id":"g"}"#);
    b.await_status("g", "left");
}

#[test]
fn a_reload_changes_only_the_tags_that_have_changed_in_the_file() {
    let dir = Dir::new();
    dir.write("a.json", r#"{"tag": {"same": "1", "changed": "1", "gone": "1"}}"#);
    let a = member(&dir, "a", "--config a.json");
    a.http("PATCH", "/tags", r#"{"same": "set", "draining": "yes"}"#);
    dir.write("a.json", r#"{"tag": {"same": "1", "changed": "2"}}"#);
    a.signal(Signal::SIGHUP);
    let expected = json!({ "same": "set", "changed": "2", "draining": "yes" });
    wait_until("the change", || a.get("/tags").json() == expected);
}

#[test]
fn a_member_that_has_just_started_lists_the_guests_or_says_that_it_is_still_filling() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut b = joining(&dir, "b", &a, "");
    a.http("POST", "/members/join", r#"{"id":"g","tags":{"role":"web"},"timeout_ms":3600000}"#);
    b.end(Signal::SIGTERM);
    a.suspend();
    b = member(&dir, "b", "--hb_timeout_ms 60000");
    let list = || b.get("/events?members=1&tag=role").json();
    assert_eq!(list()["filling"], true);
    a.signal(Signal::SIGCONT);
    let filled = wait_for("a list", || Some(list()).filter(|it| it["filling"] == false));
    assert_eq!(filled["members"][0]["id"], "g");
}
