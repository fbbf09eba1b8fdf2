//! `fdlab kv export` and `import`.

use super::{joining, launch, member};
use crate::support::{Dir, FDLAB, Node, listener};
use nix::sys::signal::Signal;

fn kv(words: &str, node: &Node) -> String {
    format!("kv {words} --addr {}", node.address())
}

#[test]
fn an_export_imports_exactly_and_a_bad_line_imports_nothing() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let b = member(&dir, "b", "");
    let values = [("n", "null"), ("p", "{\n  \"x\": 1.0\n}\n"), ("q%22%0A", "\"é\"")];
    values.iter().for_each(|(key, value)| {
        assert_eq!(a.http("PUT", &format!("/kv/{key}"), value).status, 201)
    });
    let export = dir.fdlab(&format!("kv export --addr {}", a.address())).stdout;
    dir.write("bad.jsonl", format!("{export}{{\"key\":\"k\"}}\n"));
    dir.run(FDLAB, &format!("kv import bad.jsonl --addr {}", b.address()))
        .assert_refused(1, "bad.jsonl:4");
    assert_eq!(dir.fdlab(&format!("kv list --addr {}", b.address())).stdout, "");

    dir.write(
        "good.jsonl",
        format!("\u{feff}{}", export.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    dir.fdlab(&format!("kv import good.jsonl --addr {}", b.address()));
    values.iter().for_each(|(key, value)| assert_eq!(b.get(&format!("/kv/{key}")).body, *value));
    dir.fdlab(&format!("kv delete n --addr {}", b.address()));
    dir.run(FDLAB, &format!("kv get n --addr {}", b.address())).assert_refused(1, "no such key");
}

#[test]
fn a_member_that_has_not_joined_answers_nothing_about_keys() {
    let dir = Dir::new();
    let (_socket, silent) = listener();
    let waiting = launch(&dir, "w", &format!("--peers {silent}"));
    dir.run(FDLAB, &kv("export", &waiting)).assert_refused(1, "not in a cluster yet");
    for target in ["/kv/k", "/kv/k?revisions=1", "/kv/", "/watch?timeout_ms=0"] {
        assert_eq!(waiting.get(target).status, 503, "{target}");
    }
    assert_eq!(waiting.http("PUT", "/kv/k?lease=1", "1").status, 503);
}

#[test]
fn an_export_needs_no_member_that_left_and_keeps_leases() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut b = joining(&dir, "b", &a, "");
    b.http("PUT", "/kv/at_a?lease=1", "1");
    b.http("PUT", "/kv/at_b?lease=0", "2");
    b.end(Signal::SIGTERM);
    a.await_status("b", "left");
    dir.write("backup", dir.fdlab(&kv("export", &a)).stdout);
    let other = member(&dir, "other", "");
    assert!(dir.fdlab(&kv("import backup", &other)).stderr.contains("1 lease will be left out"));
    assert_eq!(other.get("/kv/at_a?revisions=1").header("X-Lease"), Some("1"));
    assert_eq!(other.get("/kv/at_b").body, "2");
}

#[test]
fn a_member_that_restarts_alone_does_not_trust_that_the_others_stayed_away() {
    let dir = Dir::new();
    let mut a = member(&dir, "a", "");
    let mut b = joining(&dir, "b", &a, "");
    b.end(Signal::SIGTERM);
    a.await_status("b", "left");
    a.end(Signal::SIGTERM);
    // Meanwhile, b may have run and taken writes.
    let answer = member(&dir, "a", "").get("/kv/k?consistent");
    assert!(answer.status == 503 && answer.body.contains("cannot ask b"), "{answer:?}");
}

#[test]
fn a_backup_that_is_cut_anywhere_imports_nothing_unless_forced() {
    let dir = Dir::new();
    let [a, b] = ["a", "b"].map(|id| member(&dir, id, ""));
    dir.write("nothing", dir.fdlab(&kv("export", &a)).stdout);
    assert_eq!(dir.fdlab(&kv("import nothing --json", &b)).json()["imported"], 0);
    (1..=3).for_each(|n| _ = a.http("PUT", &format!("/kv/{n}"), "1"));
    let whole = dir.fdlab(&kv("export", &a)).stdout;
    for length in 0..whole.trim_end().len() {
        dir.write("cut", &whole[..length]);
        dir.run(FDLAB, &kv("import cut", &b)).assert_refused(1, "nothing was imported");
    }
    dir.write("cut", whole.lines().step_by(2).collect::<Vec<_>>().join("\n"));
    dir.run(FDLAB, &kv("import cut", &b)).assert_refused(1, "only 2 of the 3 keys");
    dir.write("cut", whole.lines().next().unwrap());
    assert_eq!(dir.fdlab(&kv("import cut --force --json", &b)).json()["imported"], 1);
}

#[test]
fn replace_removes_only_what_the_backup_would_have_had() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    a.http("PUT", "/kv/app/kept", "1");
    dir.write("backup", dir.fdlab(&kv("export app/", &a)).stdout);
    for key in ["app/kept", "app/new", "other"] {
        a.http("PUT", &format!("/kv/{key}"), "2");
    }
    dir.run(FDLAB, &kv("import backup o --replace", &a)).assert_refused(2, "no backup of");
    assert_eq!(dir.fdlab(&kv("import backup --replace --json", &a)).json()["removed"], 1);
    assert_eq!(dir.fdlab(&kv("list", &a)).stdout, "app/kept\nother\n");
    assert_eq!(a.get("/kv/app/kept").body, "1");

    dir.write("typed", r#"{"key":"app/typed","value":1}"#);
    dir.run(FDLAB, &kv("import typed --replace", &a)).assert_refused(2, "which prefix");
    dir.fdlab(&kv("import typed app/ --replace", &a));
    assert_eq!(dir.fdlab(&kv("list", &a)).stdout, "app/typed\nother\n");
}

#[test]
fn a_write_that_was_sent_and_not_answered_has_an_unknown_outcome() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let mut b = joining(&dir, "b", &a, "--hb_timeout_ms 60000");
    b.http("PUT", "/kv/k?lease=1", "1");
    a.suspend();
    for words in ["set k 2", "delete k", "delete --prefix k --force"] {
        let ran = dir.run(FDLAB, &kv(&format!("{words} --timeout_ms 1500"), &b));
        ran.assert_refused(1, "outcome unknown");
    }
    b.end(Signal::SIGKILL);
    dir.run(FDLAB, &kv("set k 2", &b)).assert_refused(1, "cannot reach");
}
