use super::{joining, member};
use crate::support::{Dir, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

fn column(list: &Value, name: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|entry| entry[name].clone()).collect()
}

#[test]
fn values_come_back_byte_for_byte_with_their_revisions() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let path = "/kv/caf%C3%A9/a%20b+c";
    let odd = " {\"b\": 1.50,\n\"a\": 1e999}\n";
    assert_eq!((a.get(path).status, a.http("DELETE", path, "").status), (404, 404));
    let created = a.http("PUT", path, odd);
    let read = a.get(path);
    assert_eq!(
        (created.status, read.body.as_str(), read.header("X-Uuid")),
        (201, odd, created.json()["uuid"].as_str())
    );
    assert_eq!(["null", "2"].map(|value| a.http("PUT", path, value).status), [200, 200]);
    assert_eq!(a.get("/kv/?prefix=caf").json()["keys"][0]["path"], "café/a b+c");
    assert_eq!((a.http("DELETE", path, "").status, a.get(path).status), (204, 404));
    let revisions = a.get(&format!("{path}?revisions=1")).json();
    assert_eq!(
        (column(&revisions, "deleted"), &revisions[1]["data"]),
        (vec![json!(true), json!(false), json!(false)], &json!(2))
    );
}

#[test]
fn paging_by_key_or_by_time_loses_nothing() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    dir.write(
        "in.jsonl",
        (0..90).map(|n| format!("{{\"key\":\"k/{n:02}\",\"value\":{n}}}\n")).collect::<String>()
            + "{\"key\":\"other\",\"value\":0}",
    );
    dir.fdlab(&format!("kv import in.jsonl --addr {}", a.address()));
    let expected: Vec<_> = (0..90).map(|n| json!(format!("k/{n:02}"))).collect();

    let first = a.get("/kv/?prefix=k%2F&limit=60").json();
    let second =
        a.get(&format!("/kv/?prefix=k/&cursor={}", first["cursor"].as_str().unwrap())).json();
    assert_eq!(
        (
            [column(&first["keys"], "path"), column(&second["keys"], "path")].concat(),
            &second["cursor"]
        ),
        (expected.clone(), &Value::Null)
    );

    let mut pairs = Vec::new();
    let mut query = json!({ "prefix": "k/" });
    while let Some(page) = Some(a.http("POST", "/members/pairs_by_time", &query.to_string()))
        .filter(|page| page.status != 204)
    {
        assert_eq!(page.json().as_array().unwrap().len(), 15);
        pairs.extend(page.json().as_array().unwrap().clone());
        query["cursor"] = page.header("X-Next-Cursor").into();
    }
    assert!(pairs.is_sorted_by_key(|pair| std::cmp::Reverse(pair["timestamp"].as_u64())));
    pairs.sort_by_key(|pair| pair["path"].to_string());
    assert_eq!(column(&pairs.into(), "path"), expected);
    assert_eq!(
        a.http("POST", "/members/pairs_by_time", r#"{"start_timestamp":9,"end_timestamp":3}"#)
            .status,
        400
    );
}

#[test]
fn a_read_only_replica_gets_old_and_new_data_and_its_watchers_see_deletes() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--tombstone_grace_ms 0");
    let largest = format!("\"{}\"", "\\\"".repeat(512 * 1024 - 1));
    assert_eq!(a.http("PUT", "/kv/old", &largest).status, 201);
    let b = joining(&dir, "b", &a, "--read_only");
    assert!(b.get("/kv/old").body == largest && b.http("PUT", "/kv/k", "1").status == 403);

    let cursor = b.get("/watch?timeout_ms=0").json()["cursor"].as_str().unwrap().to_owned();
    a.http("PUT", "/kv/new", &largest);
    a.http("DELETE", "/kv/old", "");
    let changes = b.get(&format!("/watch?prefix=o&since={cursor}")).json()["changes"].clone();
    assert_eq!(
        (column(&changes, "path"), column(&changes, "deleted")),
        (vec![json!("old")], vec![json!(true)])
    );
    b.await_value("new", Some(&largest));
    assert_eq!(a.get(&format!("/watch?since={cursor}")).status, 410);
    wait_until("the tombstone to go", || {
        a.get("/metrics").body.contains("kvnode_store_tombstones 0\n")
    });
}

#[test]
fn a_leased_key_is_written_at_its_holder_until_that_is_retired() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--hb_timeout_ms 60000");
    let mut b = joining(&dir, "b", &a, "");
    a.await_status("b", "alive");
    assert_eq!(a.http("PUT", "/kv/k?lease=9", "1").status, 400);
    assert_eq!(a.http("PUT", "/kv/k?lease=2", "1").status, 201);
    assert_eq!(a.http("PUT", "/kv/k", "2").status, 200);
    assert_eq!([a.get("/kv/k").body, b.get("/kv/k").body], ["2", "2"]);

    b.signal(Signal::SIGSTOP);
    // The signal takes a moment to stop every thread.
    wait_until("an unknown outcome", || a.http("PUT", "/kv/k", "2").status == 504);
    b.signal(Signal::SIGCONT);
    b.end(Signal::SIGTERM);
    let refused = a.http("DELETE", "/kv/k", "");
    assert!(refused.status == 503 && refused.body.contains("b (node key 2)"), "{refused:?}");
    assert_eq!(a.http("PUT", "/kv/free", "1").status, 201);
    a.await_status("b", "left");
    a.http("POST", "/members/retire", r#"{"id":"b"}"#);
    assert_eq!(a.http("PUT", "/kv/k", "3").status, 200);
}

#[test]
fn the_library_sets_deletes_and_scans_across_pages() {
    let dir = Dir::new();
    let member =
        kvnode::Member::start(kvnode::MemberConfig::new(dir.path("d"), "127.0.0.1:0")).unwrap();
    let keys = ["a", "b/1", "b/2", "b/3", "b/4", "c"];
    let value = format!("\"{}\"", "v".repeat(700_000));
    keys.iter().for_each(|key| drop(member.set(key, &value).unwrap()));
    assert_eq!((member.delete("b/2"), member.delete("b/2")), (Ok(true), Ok(false)));
    assert_eq!(
        member.scan("b/").map(|entry| entry.unwrap().key).collect::<Vec<_>>(),
        ["b/1", "b/3", "b/4"]
    );
    assert!(matches!(member.set("k", "not json"), Err(kvnode::StoreError::Invalid(_))));
    drop(member);
    let again =
        kvnode::Member::start(kvnode::MemberConfig::new(dir.path("d"), "127.0.0.1:0")).unwrap();
    assert_eq!((again.scan("").count(), again.members()[0].generation), (5, 2));
}

#[test]
fn a_read_only_leaseholder_serves_its_peers_and_can_pass_the_lease_on() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let b = joining(&dir, "b", &a, "--read_only");
    a.await_status("b", "alive");
    let statuses = [(&a, "?lease=2"), (&b, ""), (&a, "?lease=0")]
        .map(|(node, query)| node.http("PUT", &format!("/kv/k{query}"), "1").status);
    assert_eq!(
        (statuses, a.get("/kv/k?revisions=True").header("X-Lease")),
        ([201, 403, 200], Some("1"))
    );
    assert_eq!(a.get("/kv/k?revisions=False").body, "1");
}
