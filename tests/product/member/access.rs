use super::{FLAGS, joining, launch, member};
use crate::support::{Dir, FDLAB, KVNODE, Line, listener, wait_until};
use nix::sys::signal::Signal;
use serde_json::json;
use std::os::unix::fs::MetadataExt;

#[test]
fn clients_and_peers_each_need_their_own_token() {
    let dir = Dir::new();
    dir.write("cluster", "\u{feff}peer-secret\r\n");
    dir.write("client", "client-secret\n");
    let tokens = "--cluster_token_file cluster --client_token_file client";
    let a = member(&dir, "a", &format!("{tokens} --log_level debug"));
    for (token, status) in [("", 401), ("peer-secret", 401), ("client-secret", 200)] {
        assert_eq!(
            a.http_with("GET", "/members", &format!("Authorization: Bearer {token}\r\n"), "")
                .status,
            status
        );
    }
    dir.run(FDLAB, &format!("kv list --addr {}", a.address())).assert_refused(1, "--token_file");
    dir.fdlab(&format!("kv set k 1 --token_file client --addr {}", a.address()));

    let outsider =
        launch(&dir, "outsider", &format!("--peers {} --cluster_token_file client", a.address()));
    assert!(
        outsider.await_event("peer_refused", 1)["extra"]["message"]
            .as_str()
            .unwrap()
            .contains("token")
    );
    wait_until("the cause", || outsider.get("/ready").body.contains("token is wrong"));
    let _b = joining(&dir, "b", &a, tokens);
    assert_eq!(a.await_event("member_joined", 1)["peer_id"], "b");
    assert!(!(dir.read("a.jsonl") + &a.stderr() + &outsider.stderr()).contains("secret"));
}

#[test]
fn an_unknown_protocol_version_and_an_ungreeted_envelope_are_refused() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    let refusal = a.connect().call(json!({ "type": "PEER_HELLO", "protocol": 99 }));
    let why = refusal["error"].as_str().unwrap();
    assert!(why.starts_with("peer protocol 99 is not supported; this node speaks 2."), "{why}");
    assert_eq!(
        a.connect()
            .call(json!({ "from": { "uid": "0".repeat(32), "cluster": null }, "body": null }))["type"],
        "ERROR"
    );
}

#[test]
fn beyond_loopback_needs_tokens_and_an_address_to_advertise() {
    let dir = Dir::new();
    let open = format!("{FLAGS} --data_dir d --port 0 --bind 0.0.0.0");
    dir.run(KVNODE, &format!("{open} --advertise 127.0.0.1:1")).assert_refused(2, "--insecure");
    dir.run(KVNODE, &format!("{open} --insecure")).assert_refused(2, "--advertise");
    for host in ["10.9.0.1", "proxy.example:1"] {
        let behind_proxy = format!("{FLAGS} --data_dir d --port 0 --advertise {host}");
        dir.run(KVNODE, &behind_proxy).assert_refused(2, "--insecure");
    }
    dir.write("short", "fifteen-letters");
    dir.write("long", "sixteen--letters");
    for role in ["member --data_dir d --advertise 127.0.0.1:1", "leader"] {
        let tokens = "--cluster_token_file long --client_token_file short";
        let ran = dir.run(KVNODE, &format!("--role {role} --port 0 --bind 0.0.0.0 {tokens}"));
        ran.assert_refused(2, "openssl rand");
    }
    assert!(!dir.path("d").exists());
}

#[test]
fn no_file_of_a_folder_is_open_to_others_whoever_made_it() {
    let dir = Dir::new();
    dir.unpack("data-1");
    assert!(dir.shell("mkdir new && chmod -R a+rX new data-1").status().unwrap().success());
    for folder in ["new", "data-1"] {
        member(&dir, "a", &format!("--data_dir {folder}")).end(Signal::SIGTERM);
        for name in ["store.redb", "member.json"] {
            assert_eq!(dir.path(folder).join(name).metadata().unwrap().mode() & 0o7, 0, "{name}");
        }
    }
}

#[test]
fn a_stranger_at_a_peer_s_address_gets_no_token_and_is_told_nothing() {
    let (dir, (socket, address)) = (Dir::new(), listener());
    dir.write("cluster", "peer-secret");
    let node = launch(&dir, "a", &format!("--cluster_token_file cluster --peers {address}"));
    let mut stranger = Line::new(socket.accept().unwrap().0);
    let greeting = stranger.receive();
    assert!(greeting["nonce"].is_string() && !greeting.to_string().contains("secret"));
    let challenge =
        json!({ "type": "CHALLENGE", "nonce": greeting["nonce"], "mac": greeting["mac"] });
    assert!(stranger.call(challenge).is_null());
    node.await_event("peer_refused", 1);
}

#[test]
fn a_whole_url_is_served_on_both_ports_and_its_host_is_checked() {
    let dir = Dir::new();
    let a = member(&dir, "a", "--metrics_port 0");
    assert_eq!(
        ["HTTP://localhost/kv/", "http://example.com/kv/"].map(|it| a.get(it).status),
        [200, 403]
    );
    assert!(a.scrape("GET http://localhost/metrics").starts_with("HTTP/1.1 200"));
}

#[test]
fn without_a_token_another_site_s_page_is_refused() {
    let dir = Dir::new();
    let a = member(&dir, "a", "");
    for (headers, status) in [
        ("Host: localhost:1\r\nOrigin: http://localhost:1\r\nSec-Fetch-Site: same-origin\r\n", 201),
        ("Host: localhost:1\r\nOrigin: http://example.com\r\n", 403),
        ("Origin: null\r\n", 403),
        ("Sec-Fetch-Site: cross-site\r\n", 403),
        ("Host: example.com:1\r\nOrigin: http://example.com:1\r\n", 403),
    ] {
        assert_eq!(a.http_with("PUT", "/kv/k", headers, "1").status, status, "{headers}");
    }
}

#[test]
fn a_flood_of_clients_does_not_lock_a_peer_out() {
    let dir = Dir::new();
    let a = launch(&dir, "a", "--max_connections 3");
    let hold = |_| {
        let mut line = a.connect();
        line.send("GET /tags HTTP/1.1\r\n\r\n");
        (line.reply(true).status, line)
    };
    let (statuses, _held): (Vec<_>, Vec<_>) = (0..5).map(hold).unzip();
    let _silent: Vec<_> = (0..100).map(|_| a.connect()).collect();
    assert_eq!(statuses, [200, 200, 200, 503, 503]);
    assert_eq!(a.get("/health").status, 200, "busy is not ill");
    joining(&dir, "b", &a, "").await_status("a", "alive");
}
