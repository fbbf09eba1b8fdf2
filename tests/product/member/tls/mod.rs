//! TLS for clients, and mutual TLS between members.

mod rotation;

use super::{FLAGS, joining, launch, member};
use crate::authority::{Authority, flags};
use crate::mangle::mangle;
use crate::support::{Dir, FDLAB, KVNODE, Node, fixed_port, listener, wait_until, words};
use crate::tap::Tap;
use kvnode_support::os::clock;
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use rcgen::{ExtendedKeyUsagePurpose, SanType, date_time_ymd};
use serde_json::json;
use std::time::Duration;

/// Runs fdlab against a member, trusting `ca.pem`.
fn fdlab(dir: &Dir, node: &Node, line: &str) -> crate::support::Ran {
    dir.run(FDLAB, &format!("{line} --tls_ca_file ca.pem --addr {}", node.address()))
}

fn named(name: &str) -> impl FnOnce(&mut rcgen::CertificateParams) {
    move |params| params.subject_alt_names = vec![SanType::DnsName(name.try_into().unwrap())]
}

#[test]
fn no_token_value_or_tag_crosses_the_network_as_it_does_without_tls() {
    for encrypted in [false, true] {
        let (dir, tap) = (Dir::new(), Tap::default());
        Authority::new(&dir, "ca").sign("own", |_| ());
        dir.write("cluster", "peer-secret");
        dir.write("client", "client-secret");
        let tls = if encrypted { flags("own", "ca") } else { String::new() };
        let trust = if encrypted { "--tls_ca_file ca.pem" } else { "" };
        let ports = [fixed_port(), fixed_port()];
        let relays = ports.map(|port| tap.in_front_of(port));
        let start = |place: usize| {
            let own = format!(
                "--port {} --advertise {} --peers {}",
                ports[place], relays[place], relays[0]
            );
            let tokens = "--cluster_token_file cluster --client_token_file client";
            member(
                &dir,
                &format!("m{place}"),
                &format!("{own} {tokens} {tls} --tag t=tag-secret --log_level debug"),
            )
        };
        let mut nodes = [start(0), start(1)];
        let kv = |place: usize, line: &str| {
            dir.run(
                FDLAB,
                &format!("kv {line} --token_file client {trust} --addr {}", relays[place]),
            )
        };
        let large = json!({ "key": "large", "value": "value-secret".repeat(80_000) });
        let expected = large["value"].to_string();
        dir.write("large", large.to_string());
        assert_eq!(kv(0, "set large 0 --lease 2").code, 0);
        assert_eq!(kv(0, "import large").code, 0);
        wait_until("the value", || kv(1, "get large").stdout.trim() == expected);
        nodes.iter().for_each(|node| node.await_more("hb_ack_recv", 2));
        nodes[1].end(Signal::SIGTERM);
        nodes[0].await_event("member_left", 1);

        assert!(tap.has_seen("HEARTBEAT_ACK") && nodes[0].alarms().is_empty());
        assert!(!tap.has_seen("peer-secret"));
        for secret in ["client-secret", "value-secret", "tag-secret"] {
            assert_eq!(tap.has_seen(secret), !encrypted, "{secret}");
        }
    }
}

#[test]
fn a_client_must_use_tls_and_checks_the_certificate() {
    let dir = Dir::new();
    Authority::new(&dir, "ca").sign("own", |params| params.not_after = date_time_ymd(2100, 1, 1));
    Authority::new(&dir, "other");
    let a = member(&dir, "a", &format!("{} --metrics_port 0", flags("own", "ca")));
    assert_eq!(fdlab(&dir, &a, "kv set k 1").code, 0);
    assert_eq!([a.get("/health").status, a.get("/kv/k").status], [200, 403]);
    let get = |more: &str| dir.run(FDLAB, &format!("kv get k --addr {} {more}", a.address()));
    get("").assert_refused(1, "--tls_ca_file");
    get("--tls_ca_file other.pem").assert_refused(1, "not signed by an authority");
    get(&format!("--tls_ca_file ca.pem --addr localhost:{}", a.port))
        .assert_refused(1, "not valid for name");
    assert_eq!(a.metric("kvnode_tls_certificate_expiry_timestamp_seconds"), Some(4_102_444_800.0));
    fdlab(&dir, &member(&dir, "plain", ""), "kv get k").assert_refused(1, "does not speak TLS");
}

#[test]
fn a_certificate_that_peers_would_refuse_is_refused_at_the_start_and_at_a_reload() {
    let dir = Dir::new();
    let authority = Authority::new(&dir, "ca");
    authority.sign("good", |_| ());
    authority.sign("expired", |params| params.not_after = date_time_ymd(2020, 1, 1));
    authority.sign("early", |params| params.not_before = date_time_ymd(3000, 1, 1));
    authority.sign("misnamed", named("elsewhere"));
    authority
        .sign("server", |it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]);
    Authority::new(&dir, "other").sign("foreign", |_| ());
    let copy = |from: &str, to: &str| dir.write(to, dir.read(from));
    for name in ["mismatched", "cut", "locked"] {
        copy("good.pem", &format!("{name}.pem"));
    }
    copy("expired.key", "mismatched.key");
    dir.write("cut.key", &dir.read("good.key")[..90]);
    dir.write("locked.key", dir.read("good.key").replace("PRIVATE", "ENCRYPTED PRIVATE"));
    let install = |name: &str| {
        ["pem", "key"].map(|end| copy(&format!("{name}.{end}"), &format!("own.{end}")))
    };
    install("good");
    let a = member(&dir, "a", &flags("own", "ca"));
    let cases = [
        ("expired", "the certificate expired"),
        ("early", "not valid yet"),
        ("misnamed", "not valid for name"),
        ("server", "clientAuth"),
        ("foreign", "not signed by an authority"),
        ("mismatched", "not the key of the certificate"),
        ("cut", "cut short"),
        ("locked", "passphrase"),
    ];
    for (place, (name, cause)) in cases.into_iter().enumerate() {
        let start = format!("{FLAGS} --port 0 --data_dir d {}", flags(name, "ca"));
        dir.run(KVNODE, &start).assert_refused(1, cause);
        install(name);
        a.signal(Signal::SIGHUP);
        assert!(a.await_event("reload_failed", place + 1).to_string().contains(cause), "{name}");
        assert_eq!(fdlab(&dir, &a, "kv set k 1").code, 0);
    }
    dir.run(KVNODE, &format!("{FLAGS} --port 0 --data_dir d --tls_mode call"))
        .assert_refused(2, "--tls_cert_file");
    assert!(!dir.path("d").exists());
}

#[test]
fn a_recorded_watcher_or_peer_that_is_played_again_is_refused() {
    let (dir, tap, port) = (Dir::new(), Tap::default(), fixed_port());
    dir.write("cluster", "peer-secret");
    let token = "--cluster_token_file cluster --log_level debug";
    let a =
        member(&dir, "a", &format!("{token} --port {port} --advertise {}", tap.in_front_of(port)));
    joining(&dir, "b", &a, token).await_event("hb_ack_recv", 3);
    for kind in ["\"watcher\"", "\"membership\""] {
        let mut line = a.connect();
        line.send(tap.recording_with(kind).unwrap());
        let answers = std::iter::repeat_with(|| line.receive()).take_while(|it| !it.is_null());
        assert!(answers.last().unwrap()["error"].as_str().unwrap().contains("token is wrong"));
    }
}

#[test]
fn with_tls_a_guest_is_sent_no_list() {
    let dir = Dir::new();
    Authority::new(&dir, "ca").sign("own", |_| ());
    let tls = format!("{} --tls_mode accept", flags("own", "ca"));
    for (id, flags, is_sent) in [("plain", "", true), ("tls", &tls, false)] {
        let (a, (guest, address)) =
            (member(&dir, id, &format!("{flags} --log_level debug")), listener());
        a.http("POST", "/members/join", &json!({ "id": "g", "address": address }).to_string());
        let beat = || a.listed(id)["last_heartbeat"].as_u64().unwrap();
        let joined = beat();
        wait_until("twenty rounds", || beat() > joined + 20);
        guest.set_nonblocking(true).unwrap();
        assert_eq!(guest.accept().is_ok(), is_sent);
    }
}

#[test]
fn any_damage_to_a_pem_file_is_a_refusal_that_names_its_flag_or_makes_no_difference() {
    let dir = Dir::new();
    Authority::new(&dir, "ca").sign("own", |_| ());
    let files = [("cert", "own.pem"), ("key", "own.key"), ("ca", "ca.pem")];
    let flags = files.map(|(kind, name)| format!("--tls_{kind}_file {}", dir.path(name).display()));
    let line = format!("{FLAGS} --port 0 --data_dir d {}", flags.join(" "));
    let check = || kvnode::node::check(words(&line).into_iter().map(Into::into).collect());
    let mut refused = 0;
    for (_, name) in files {
        let good = dir.read(name);
        dir.write(name, format!("\u{feff}{}\r\n", good.replace('\n', " \r\n  ")));
        assert_eq!(check(), Ok(()), "{name}, as an editor saves it");
        for seed in 0..300 {
            dir.write(name, mangle(&mut Rng::new(seed), &good));
            let Err(exit) = check() else { continue };
            assert!(exit.to_string().starts_with("--tls_"), "{name}, seed {seed}: {exit}");
            refused += 1;
        }
        dir.write(name, good);
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn a_node_without_a_certificate_of_this_cluster_cannot_join_and_says_why() {
    let dir = Dir::new();
    Authority::new(&dir, "ca").sign("own", |_| ());
    Authority::new(&dir, "other").sign("foreign", |_| ());
    dir.write("both.pem", dir.read("ca.pem") + &dir.read("other.pem"));
    let a = member(&dir, "a", &flags("own", "ca"));
    for (id, tls, cause) in [
        ("plain", String::new(), "over TLS"),
        ("distrustful", flags("foreign", "other"), "the certificate is not signed"),
        ("distrusted", flags("foreign", "both"), "our certificate is not signed"),
    ] {
        let outsider = launch(&dir, id, &format!("--peers {} {tls}", a.address()));
        wait_until(cause, || outsider.get("/ready").body.contains(cause));
    }
    let watcher = json!({ "type": "PEER_HELLO", "protocol": 2, "watcher": "0".repeat(32) });
    let mut line = a.connect();
    line.send(format!("{watcher}\n"));
    let envelope = json!({ "from": { "uid": "0".repeat(32), "cluster": null }, "body": null });
    assert_eq!(line.call(envelope)["type"], "ERROR", "a watcher may only ping");
    assert_eq!(fdlab(&dir, &a, "members --json").json().as_array().unwrap().len(), 1);
}

#[test]
fn a_member_whose_certificate_has_expired_is_not_ready_until_it_has_a_new_one() {
    let dir = Dir::new();
    let authority = Authority::new(&dir, "ca");
    authority.sign("lasting", named("members"));
    authority.sign("own", named("members"));
    let tls = |own| format!("{} --tls_peer_name members", flags(own, "ca"));
    let a = member(&dir, "a", &tls("lasting"));
    let b = joining(&dir, "b", &a, &tls("lasting"));
    let c = joining(&dir, "c", &a, &tls("own"));
    let now = || date_time_ymd(1970, 1, 1) + Duration::from_millis(clock::wall_ms());
    let expiry = now() + Duration::from_secs(5);
    authority.sign("own", |params| {
        named("members")(params);
        params.not_after = expiry;
    });
    c.reload();
    wait_until("the expiry", || now() > expiry + Duration::from_secs(1));
    // Open connections last for up to a minute, unless a reload ends them.
    a.reload();
    b.reload();
    wait_until("the refusal", || c.get("/ready").body.contains("expired"));
    assert_eq!(a.get("/ready").status, 200);
    authority.sign("own", named("members"));
    c.reload();
    wait_until("its return", || c.get("/ready").status == 200);
}

#[test]
fn a_running_cluster_turns_tls_on_one_member_at_a_time() {
    let dir = Dir::new();
    Authority::new(&dir, "ca").sign("own", |_| ());
    let mut nodes = vec![member(&dir, "m0", "")];
    nodes.push(joining(&dir, "m1", &nodes[0], ""));
    for mode in ["accept", "call", "require"] {
        for place in 0..2 {
            nodes[place].end(Signal::SIGTERM);
            let tls = format!("{} --tls_mode {mode}", flags("own", "ca"));
            nodes[place] = member(&dir, &format!("m{place}"), &tls);
            let (node, other) = (&nodes[place], &nodes[1 - place]);
            let forwarded = format!("kv set {mode}{place} 1 --lease {}", 2 - place);
            wait_until("a write through the other", || fdlab(&dir, node, &forwarded).code == 0);
            // The other moves to a new port next, and then has only this address to call.
            wait_until("the other to learn the new address", || {
                let restarts = other.events("member_restarted");
                restarts.iter().any(|line| line["extra"]["address"] == node.address())
            });
        }
        assert_eq!(nodes[0].get("/kv/").status, if mode == "require" { 403 } else { 200 });
    }
    for node in &nodes {
        let (refusals, alarms) = (node.events("peer_refused"), node.alarms());
        assert!(refusals.is_empty() && alarms.is_empty(), "{refusals:?} {alarms:?}");
    }
}
