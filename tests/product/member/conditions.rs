//! Conditional writes, and deletes by prefix.

use super::{Reply, cluster, joining, member};
use crate::support::{Dir, Node, fixed_port, wait_for, wait_until};
use fdlab_rig::http::HttpClient;
use nix::sys::signal::Signal;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

fn write_if(node: &Node, method: &str, target: &str, condition: &str, body: &str) -> Reply {
    node.http_with(method, target, &format!("{condition}\r\n"), body)
}

#[test]
fn a_condition_is_judged_alike_whichever_member_is_asked() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let b = joining(&dir, "b", &a, "");
    assert_eq!(write_if(&b, "PUT", "/kv/k?lease=1", "If-Match: *", "1").status, 412);
    assert_eq!(b.get("/kv/k?revisions=1").header("X-Lease"), None, "a miss writes no lease");

    let created = write_if(&b, "PUT", "/kv/k?lease=1", "If-None-Match: *", "1");
    let first = created.header("ETag").unwrap();
    assert_eq!((created.status, b.get("/kv/k").header("ETag")), (201, Some(first)));
    assert_eq!(first, format!("\"{}\"", created.json()["uuid"].as_str().unwrap()));
    for node in [&a, &b] {
        for miss in [
            "If-None-Match: *".into(),
            format!("If-None-Match: W/{first}"),
            format!("If-Match: W/{first}"),
            format!("If-Match: {first}\r\nIf-None-Match: *"),
            "If-Match: \"another\"".into(),
        ] {
            assert_eq!(write_if(node, "PUT", "/kv/k", &miss, "0").status, 412, "{miss}");
        }
    }
    let listed = format!("If-Match: \"another\"\r\nif-match: {first}");
    let moved = write_if(&a, "PUT", "/kv/k?lease=2", &listed, "2");
    assert_eq!(moved.status, 200);
    assert_eq!(write_if(&a, "DELETE", "/kv/k", &listed, "").status, 412);
    let current = format!("If-Match: {}", moved.header("ETag").unwrap());
    assert_eq!(write_if(&a, "DELETE", "/kv/k", &current, "").status, 204);
    assert_eq!(write_if(&a, "DELETE", "/kv/k", &current, "").status, 412);
    assert_eq!(write_if(&a, "PUT", "/kv/k", "If-None-Match: *", "3").status, 201);
}

/// What the clients of a counter were told.
#[derive(Default)]
struct Additions {
    made: AtomicU64,
    unknown: AtomicU64,
}

fn add(port: u16, times: u64, additions: &Additions) {
    let address = format!("127.0.0.1:{port}").parse().unwrap();
    let mut client = HttpClient::new(address, None, None, Duration::from_secs(60));
    let (mut done, mut last_tried) = (0, None);
    while done < times {
        // A client that keeps losing to the others has not hung.
        wait_until("an addition by anyone", || {
            let Some(read) = client.request("GET", "/kv/count", &[]).ok() else { return false };
            let next = String::from_utf8(read.body).unwrap().parse::<u64>().unwrap() + 1;
            let condition = [("If-Match", &*read.etag.unwrap())];
            let written =
                client.request_with("PUT", "/kv/count", &condition, next.to_string().as_bytes());
            match written.map(|answer| answer.status) {
                Ok(200) => additions.made.fetch_add(1, SeqCst),
                Ok(412 | 503) => return last_tried.replace(next) != Some(next),
                Ok(504) | Err(_) => additions.unknown.fetch_add(1, SeqCst),
                Ok(other) => panic!("status {other}"),
            };
            done += 1;
            true
        });
    }
}

#[test]
fn three_clients_count_right_through_three_members_while_one_is_killed_and_restarted() {
    const EACH: u64 = 100;
    let dir = Dir::new();
    let first = member(&dir, "first", "");
    let second = joining(&dir, "second", &first, "");
    let flags = format!("--port {}", fixed_port());
    let mut victim = joining(&dir, "victim", &first, &flags);
    first.http("PUT", "/kv/count", "0");
    for node in [&second, &victim] {
        node.await_value("count", Some("0"));
    }
    let [steady, disturbed] = [(); 2].map(|()| Additions::default());
    std::thread::scope(|scope| {
        for (port, additions) in
            [(first.port, &steady), (second.port, &steady), (victim.port, &disturbed)]
        {
            scope.spawn(move || add(port, EACH, additions));
        }
        wait_until("a start", || {
            steady.made.load(SeqCst) + disturbed.made.load(SeqCst) > EACH / 10
        });
        victim.end(Signal::SIGKILL);
        assert!(disturbed.made.load(SeqCst) < EACH, "the kill came too late");
        victim = joining(&dir, "victim", &first, &flags);
    });
    let made = steady.made.into_inner() + disturbed.made.into_inner();
    let total = first.get("/kv/count").body;
    println!("{made} made, {:?} unknown, total {total}", disturbed.unknown);
    assert!(made > 2 * EACH, "most outcomes are known");
    assert!((made..=3 * EACH).contains(&total.parse().unwrap()), "{made} made, total {total}");
    victim.await_value("count", Some(&total));
}

#[test]
fn a_delete_by_prefix_takes_every_page_and_says_when_a_leaseholder_kept_it_from_finishing() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 3, "");
    let keys = (0..1200).map(|n| format!("{{\"key\":\"p/{n}\",\"value\":1}}\n"));
    dir.write("keys", keys.collect::<String>() + "{\"key\":\"p\",\"value\":1}\n");
    let import =
        format!("{} kv import - --addr {} < keys", crate::support::FDLAB, nodes[0].address());
    assert!(dir.shell(&import).output().unwrap().status.success());
    nodes[0].http("PUT", "/kv/p/1?lease=2", "1");
    nodes[0].http("PUT", "/kv/p/2?lease=3", "1");
    for (target, condition) in [
        ("/kv/", ""),
        ("/kv/?prefix=", ""),
        ("/kv/?prefix=p/&limit=1", ""),
        ("/kv/?prefix=p/", "If-Match: *\r\n"),
    ] {
        assert_eq!(nodes[0].http_with("DELETE", target, condition, "").status, 400, "{target}");
    }
    nodes[2].end(Signal::SIGKILL);
    nodes[0].await_status("m2", "dead");

    let delete = format!("kv delete --prefix p/ --addr {}", nodes[0].address());
    dir.run(crate::support::FDLAB, &delete).assert_refused(1, "cannot ask m2");
    let partial = nodes[0].http("DELETE", "/kv/?prefix=p/&stale", "");
    assert!(
        partial.status == 504 && partial.body.contains("1199 keys were deleted"),
        "{partial:?}"
    );
    assert_eq!(nodes[0].http("DELETE", "/kv/?prefix=p/", "").status, 503);
    dir.fdlab(&format!("members retire m2 --addr {}", nodes[0].address()));
    let rest = dir.fdlab(&format!("kv delete --prefix p/ --json --addr {}", nodes[0].address()));
    assert_eq!(rest.json()["deleted"], 1);
    wait_until("only p", || {
        dir.fdlab(&format!("kv list --addr {}", nodes[1].address())).stdout == "p\n"
    });
}

#[test]
fn a_watch_has_each_value_that_is_still_kept() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let cursor = a.get("/kv/").json()["watch_cursor"].as_str().unwrap().to_owned();
    let put_five =
        |from: u32| (from..from + 5).for_each(|n| _ = a.http("PUT", "/kv/k", &n.to_string()));
    let texts = |query: &str| {
        let changes = a.get(&format!("/watch?since={cursor}{query}")).json()["changes"].take();
        let text =
            |change: &serde_json::Value| change.get("text").map_or("-".into(), ToString::to_string);
        changes.as_array().unwrap().iter().map(text).collect::<Vec<_>>().join(" ").replace('"', "")
    };
    put_five(0);
    assert_eq!(texts(""), "- - - - -");
    assert_eq!(texts("&values=1"), "null null 2 3 4", "until now only the disk kept any");
    put_five(5);
    a.http("DELETE", "/kv/k", "");
    assert!(texts("&values=1").ends_with(" 5 6 7 8 9 null"));
}

#[test]
fn a_lock_has_one_owner_whichever_members_the_rivals_ask() {
    let dir = Dir::new();
    let nodes = cluster(&dir, 3, "");
    for (round, query) in ["", "?lease=0"].iter().cycle().take(20).enumerate() {
        let take = |node: &Node| {
            let target = format!("/kv/lock{round}{query}");
            wait_for("a certain answer", || {
                Some(write_if(node, "PUT", &target, "If-None-Match: *", "1").status)
                    .filter(|&status| status != 503)
            })
        };
        let statuses = std::thread::scope(|scope| {
            let rivals: Vec<_> = nodes.iter().map(|node| scope.spawn(move || take(node))).collect();
            rivals.into_iter().map(|rival| rival.join().unwrap()).collect::<Vec<_>>()
        });
        let owners = statuses.iter().filter(|&&status| status == 201).count();
        assert!(owners == 1 || (owners == 0 && statuses.contains(&504)), "{statuses:?}");
    }
}

#[test]
fn with_no_majority_a_condition_gets_503_and_a_retirement_needs_force() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 2, "");
    wait_until("two seats", || {
        let changes = nodes[0].events("council_changed");
        changes.iter().any(|change| {
            ["m0", "m1"].iter().all(|id| change.to_string().contains(&format!(" {id}")))
        })
    });
    nodes[1].end(Signal::SIGKILL);
    nodes[0].await_status("m1", "dead");
    let create = || write_if(&nodes[0], "PUT", "/kv/k", "If-None-Match: *", "1");
    let refused = create();
    assert!(refused.status == 503 && refused.body.contains("needs m1"), "{refused:?}");
    let retire = format!("members retire m1 --addr {}", nodes[0].address());
    dir.run(crate::support::FDLAB, &retire).assert_refused(1, "--force");
    dir.fdlab(&format!("{retire} --force"));
    wait_until("the write", || create().status == 201);
}

#[test]
fn a_read_honours_its_conditions_and_is_consistent_or_fails() {
    let dir = Dir::new();
    let mut nodes = cluster(&dir, 2, "");
    let etag = nodes[0].http("PUT", "/kv/k", "1").header("ETag").unwrap().to_owned();
    assert_eq!(nodes[1].get("/kv/k?consistent").body, "1");
    for (condition, status) in [
        (format!("If-None-Match: {etag}"), 304),
        (format!("If-Match: {etag}"), 200),
        ("If-None-Match: \"x\"".into(), 200),
        ("If-Match: \"x\"".into(), 412),
    ] {
        assert_eq!(
            write_if(&nodes[1], "GET", "/kv/k", &condition, "").status,
            status,
            "{condition}"
        );
    }
    nodes[0].end(Signal::SIGKILL);
    for query in ["consistent", "quorum=true", "consistency=l", "serializable=false"] {
        assert_eq!(nodes[1].get(&format!("/kv/k?{query}")).status, 503, "{query}");
    }
    assert_eq!(nodes[1].get("/kv/k?quorum=false").body, "1");
}
