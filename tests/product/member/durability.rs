use super::{FLAGS, joining, member};
use crate::support::{Dir, KVNODE, Node, wait_until};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

#[test]
fn a_killed_node_serves_alone_at_once_and_then_catches_up() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    let mut b = joining(&dir, "b", &a, "");
    b.http("PUT", "/kv/before", "1");
    a.await_value("before", Some("1"));
    b.end(Signal::SIGKILL);
    assert_eq!(
        [a.http("DELETE", "/kv/before", "").status, a.http("PUT", "/kv/meanwhile", "2").status],
        [204, 201]
    );
    a.end(Signal::SIGKILL);

    let b = super::launch(&dir, "b", "");
    assert_eq!((b.get("/kv/before").status, b.http("PUT", "/kv/alone", "3").status), (200, 201));
    let a = joining(&dir, "a", &b, "");
    b.await_value("before", None);
    b.await_value("meanwhile", Some("2"));
    a.await_value("alone", Some("3"));
}

#[test]
fn a_folder_that_is_locked_newer_or_damaged_is_refused_and_not_reset() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    let start = || dir.run(KVNODE, &format!("{FLAGS} --port 0 --data_dir a"));
    start().assert_refused(1, "locked");
    a.http("PUT", "/kv/k", "\"a value to find\"");
    a.end(Signal::SIGTERM);

    let identity = dir.read("a/member.json");
    let store = fs::read(dir.path("a/store.redb")).unwrap();
    let flipped = with_damaged_value(&store);
    let damages: [(&str, Option<&[u8]>, &str); 7] = [
        ("member.json", Some(b"{\"format\":3}"), "upgrade kvnode"),
        ("member.json", Some(&identity.as_bytes()[..40]), "member.json is damaged"),
        ("member.json", None, "member.json is damaged"),
        ("store.redb", Some(b""), "store.redb is damaged"),
        ("store.redb", Some(&store[..store.len() / 2]), "store.redb is damaged"),
        ("store.redb", Some(&flipped), "store.redb is damaged"),
        ("store.redb", None, "store.redb is damaged"),
    ];
    for (name, bytes, cause) in damages {
        let path = dir.path(&format!("a/{name}"));
        bytes.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        start().assert_refused(1, cause);
        assert_eq!(
            fs::metadata(&path).ok().map(|meta| meta.len() as usize),
            bytes.map(<[u8]>::len),
            "{name}"
        );
        dir.write("a/member.json", &identity);
        dir.write("a/store.redb", &store);
    }
    assert_eq!(member(&dir, "a", "").get("/kv/k").status, 200);
}

#[test]
fn damage_to_the_last_commit_before_a_crash_is_refused_and_not_rolled_back() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    assert_eq!(a.http("PUT", "/kv/k", "\"a value to find\"").status, 201);
    a.end(Signal::SIGKILL);
    dir.write("a/store.redb", with_damaged_value(&fs::read(dir.path("a/store.redb")).unwrap()));
    let ran = dir.run(KVNODE, &format!("{FLAGS} --port 0 --data_dir a"));
    ran.assert_refused(1, "store.redb is damaged");
}

fn with_damaged_value(store: &[u8]) -> Vec<u8> {
    let mut flipped = store.to_vec();
    let places = store.windows(15).enumerate().filter(|(_, bytes)| *bytes == b"a value to find");
    places.for_each(|(at, _)| flipped[at] ^= 1);
    flipped
}

#[test]
fn a_full_disk_is_a_507_that_loses_nothing_and_reads_go_on() {
    let dir = Dir::new();
    let mut a = dir.start("a", limited(&dir, "-f 48000"));
    let value = format!("\"{}\"", "v".repeat(200_000));
    let mut replies = (0..200).map(|n| a.http("PUT", &format!("/kv/{n}"), &value)).enumerate();
    let (stored, refusal) = replies.find(|(_, reply)| reply.status != 201).unwrap();
    assert!(
        stored > 0 && refusal.status == 507 && refusal.body.contains("disk is full"),
        "{stored}: {refusal:?}"
    );
    wait_until("reads", || a.get("/kv/0").body == value);
    assert_eq!([a.get(&format!("/kv/{stored}")).status, a.get("/ready").status], [404, 200]);
    a.end(Signal::SIGKILL);
    let a = member(&dir, "a", "");
    assert!((0..stored).all(|n| a.get(&format!("/kv/{n}")).body == value));
    assert_eq!(a.http("PUT", "/kv/more", &value).status, 201);
}

#[test]
fn at_a_limit_on_file_size_every_delete_works_after_a_restart_and_then_puts_do() {
    // In blocks of 512 bytes: just past a size that the file doubles to, and just short of the next.
    for (blocks, length) in [(36_000, 3000), (64_000, 50_000)] {
        let dir = Dir::new();
        let start = || ready(dir.start("a", limited(&dir, &format!("-f {blocks}"))));
        let (mut a, value) = (start(), format!("\"{}\"", "v".repeat(length)));
        let put = |a: &Node, n: usize| a.http("PUT", &format!("/kv/{n}"), &value).status;
        let stored = (0..).take_while(|&n| put(&a, n) == 201).count();
        assert!(stored > 20, "{stored}");
        a.end(Signal::SIGKILL);
        let a = start();
        for n in 0..stored {
            assert_eq!(a.http("DELETE", &format!("/kv/{n}"), "").status, 204, "{n} of {stored}");
        }
        (0..stored / 4).for_each(|n| wait_until("room", || put(&a, stored + n) == 201));
    }
}

fn ready(node: Node) -> Node {
    wait_until("it to be ready", || node.get("/ready").status == 200);
    node
}

fn limited(dir: &Dir, limit: &str) -> Command {
    dir.shell(&format!(
        "ulimit {limit}; exec {KVNODE} {FLAGS} --port 0 --id a --data_dir a --log_path a.jsonl"
    ))
}

/// A member on a disk that really fills.
fn on_a_small_disk(dir: &Dir) -> Command {
    let node = format!("{KVNODE} {FLAGS} --port 0 --id a --data_dir disk/a --log_path a.jsonl");
    let script = format!("mkdir disk && mount -t tmpfs -o size=48m none disk && exec {node}");
    dir.shell(&format!("exec unshare -m sh -c '{script}'"))
}

#[test]
#[ignore = "needs the privilege to mount"]
fn privileged_mount_a_full_store_takes_every_delete_and_then_puts_again() {
    let dir = Dir::new();
    let a = dir.start("a", on_a_small_disk(&dir));
    let value = format!("\"{}\"", "v".repeat(50_000));
    let put = |n: usize| a.http("PUT", &format!("/kv/{n}"), &value).status;
    let stored = (0..2000).take_while(|&n| put(n) == 201).count();
    assert!((20..2000).contains(&stored), "{stored}");
    for n in 0..stored {
        assert_eq!(a.http("DELETE", &format!("/kv/{n}"), "").status, 204, "{n} of {stored}");
    }
    (0..stored / 2).for_each(|n| wait_until("room", || put(stored + n) == 201));
}

#[test]
#[ignore = "needs the privilege to mount"]
fn privileged_mount_a_full_member_gets_the_deletes_behind_a_put_that_it_has_no_room_for() {
    let dir = Dir::new();
    let full = dir.start("a", on_a_small_disk(&dir));
    let mut roomy = joining(&dir, "b", &full, "");
    let value = format!("\"{}\"", "v".repeat(50_000));
    let put = |n: usize| full.http("PUT", &format!("/kv/old/{n}"), &value).status;
    let last = (0..2000).take_while(|&n| put(n) == 201).last().unwrap();
    roomy.await_value(&format!("old/{last}"), Some(&value));
    full.signal(Signal::SIGSTOP);
    let large = format!("\"{}\"", "v".repeat(1_000_000));
    (0..3).for_each(|n| assert_eq!(roomy.http("PUT", &format!("/kv/new/{n}"), &large).status, 201));
    assert_eq!(roomy.http("DELETE", "/kv/?prefix=old/&stale", "").status, 200);
    // A restart drops its rumours, so that only a sync can bring the deletes.
    roomy.end(Signal::SIGTERM);
    full.signal(Signal::SIGCONT);
    let _roomy = joining(&dir, "b", &full, "");
    full.await_value(&format!("old/{last}"), None);
    (0..3).for_each(|n| full.await_value(&format!("new/{n}"), Some(&large)));
}

#[test]
fn space_is_given_back_after_deletes_and_the_metrics_show_it() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--tombstone_grace_ms 0");
    let value = format!("\"{}\"", "v".repeat(400_000));
    (0..50).for_each(|n| assert_eq!(a.http("PUT", &format!("/kv/{n}"), &value).status, 201));
    let file = || fs::metadata(dir.path("a/store.redb")).unwrap();
    let before = file().blocks();
    (5..50).for_each(|n| assert_eq!(a.http("DELETE", &format!("/kv/{n}"), "").status, 204));
    wait_until("the file to shrink", || file().blocks() < before / 2);
    wait_until("the metrics to agree with the file", || {
        let metrics = a.get("/metrics").body;
        metrics.contains(&format!("kvnode_store_file_bytes {}\n", file().len()))
            && metrics.contains(&format!("kvnode_store_disk_bytes {}\n", file().blocks() * 512))
            && metrics.contains("kvnode_store_failures_total 0\n")
    });
    assert!((0..5).all(|n| a.get(&format!("/kv/{n}")).body == value));
}

#[test]
fn a_limit_at_start_is_named_and_not_called_damage() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    a.http("PUT", "/kv/k", "1");
    a.end(Signal::SIGKILL);
    let mut refused = limited(&dir, "-f 0").stderr(Stdio::piped()).spawn().unwrap();
    wait_until("it to give up", || refused.try_wait().unwrap().is_some());
    let said = String::from_utf8(refused.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("store.redb: File too large") && !said.contains("damaged"), "{said}");
    assert_eq!(member(&dir, "a", "").get("/kv/k").status, 200);
}

#[test]
fn a_new_member_that_cannot_save_its_identity_does_not_start() {
    let dir = Dir::new();
    fs::create_dir_all(dir.path("a/member.new")).unwrap();
    dir.run(KVNODE, &format!("{FLAGS} --port 0 --data_dir a")).assert_refused(1, "member.json: ");
    fs::remove_dir(dir.path("a/member.new")).unwrap();
    member(&dir, "a", "");
}

#[test]
fn a_member_whose_disk_hangs_is_not_ready_and_still_learns_of_deaths() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let b = joining(&dir, "b", &a, "");
    let mut c = joining(&dir, "c", &a, "");
    // Opening a pipe that nobody reads never returns.
    wait_until("no save to be under way", || {
        mkfifo(&dir.path("a/member.new"), Mode::S_IRWXU).is_ok()
    });
    let _newcomer = joining(&dir, "d", &b, "");
    c.end(Signal::SIGKILL);
    a.await_status("c", "dead");
    wait_until("a to be not ready", || a.get("/ready").body.contains("waiting for its disk"));
    let metrics = a.get("/metrics").body;
    let waited =
        metrics.lines().find_map(|line| line.strip_prefix("kvnode_store_disk_wait_seconds "));
    assert!(waited.unwrap().parse::<f64>().unwrap() >= 5.0 && metrics.contains("kvnode_ready 0\n"));
}

#[test]
fn a_folder_of_data_format_1_with_tags_opens_whole() {
    let dir = Dir::new();
    dir.unpack("data-1-tags");
    let a = super::launch(&dir, "a", "--data_dir data-1-tags");
    assert_eq!(a.listed("b")["tags"], serde_json::json!({ "role": "web", "zone": "süd" }));
    assert_eq!(a.get("/kv/counter").body, "2");
}

#[test]
fn a_folder_of_data_format_2_opens_whole_and_its_export_imports() {
    let dir = Dir::new();
    dir.unpack("data-2");
    let export = |node: &Node| dir.fdlab(&format!("kv export --addr {}", node.address())).stdout;
    let a = super::launch(&dir, "a", "--data_dir data-2 --tag role=web");
    assert_eq!([&a.listed("a")["tags"]["role"], &a.listed("b")["status"]], ["draining", "retired"]);
    assert_eq!(export(&a), dir.read("data-2/export.jsonl"));
    let etag = "If-Match: \"04312dac-8bfe-4277-a9a1-4b5e7cc94a8c\"\r\n";
    assert_eq!(a.http_with("DELETE", "/kv/lock", etag, "").status, 204);

    let fresh = member(&dir, "fresh", "");
    dir.fdlab(&format!("kv import data-2/export.jsonl --addr {}", fresh.address()));
    assert_eq!(export(&fresh), dir.read("data-2/export.jsonl"));
}

#[test]
fn a_folder_of_data_format_1_opens_whole() {
    let dir = Dir::new();
    dir.unpack("data-1");
    let a = super::launch(&dir, "a", "--data_dir data-1");
    assert_eq!((a.get("/ready").status, &a.listed("a")["node_key"]), (200, &1.into()));
    assert_eq!(a.listed("b")["status"], "retired");
    let export = dir.fdlab(&format!("kv export --addr {}", a.address())).stdout;
    let end = format!(r#","export_keys":{}"#, export.lines().count());
    let export = [r#","export_of":"""#, r#","lease":1"#, &end]
        .iter()
        .fold(export, |export, added| export.replacen(added, "", 1));
    assert!(export == dir.read("data-1/export.jsonl"), "{export:.500}");
    let revisions = a.get("/kv/revised?revisions=1");
    assert_eq!(
        (revisions.json()[2]["data"].as_u64(), revisions.header("X-Lease")),
        (Some(1), Some("1"))
    );
    assert_eq!(a.get("/kv/deleted?revisions=1").json()[0]["deleted"], true);
    assert_eq!(
        a.http("POST", "/members/pairs_by_time", r#"{"limit":1}"#).json()[0]["path"],
        "revised"
    );

    assert_eq!(a.http("PUT", "/kv/revised", "4").status, 200);
    let c = joining(&dir, "c", &a, "");
    c.await_value("revised", Some("4"));
    assert_eq!(c.get("/kv/from/b").body, "true");
}
