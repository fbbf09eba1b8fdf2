//! Tokens and TLS between a leader, its workers and its clients.

use super::{TIMING, dead, ping};
use crate::authority::{Authority, flags};
use crate::support::{Dir, FDLAB, KVNODE, Line, Node, listener, wait_for, wait_until};
use crate::tap::Tap;
use kvnode::{FailureDetector, Security, Settings, Tags, Worker};
use kvnode_detector::wire::client::Client;
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::message::Message;
use nix::sys::signal::Signal;
use serde_json::json;
use std::time::Duration;

const TOKEN: &str = "--cluster_token_file cluster";

fn with_secrets() -> Dir {
    let dir = Dir::new();
    ["cluster", "client", "read", "wrong"]
        .iter()
        .for_each(|it| dir.write(it, format!("{it}-secret")));
    Authority::new(&dir, "ca").sign("own", |_| ());
    dir
}

fn worker(dir: &Dir, id: &str, address: &str, more: &str) -> Node {
    let tag = "--tag t=tag-secret --log_level debug";
    dir.node(id, &format!("--role worker --id {id} --peer_addr {address} {tag} {TIMING} {more}"))
}

#[test]
fn no_token_crosses_the_network_and_with_tls_nothing_else_does() {
    for (tls, mode) in [(false, "tick"), (false, "race"), (true, "tick"), (true, "race")] {
        let (dir, tap) = (with_secrets(), Tap::default());
        let own = if tls { flags("own", "ca") } else { String::new() };
        let leader =
            dir.node("leader", &format!("--role leader {TOKEN} --client_token_file client {own}"));
        let relay = tap.in_front_of(leader.port);
        let mut worker = worker(&dir, "w", &relay, &format!("{TOKEN} {own} --check_mode {mode}"));
        worker.await_event("hb_ack_recv", 3);
        let trust = if tls { "--tls_ca_file ca.pem" } else { "" };
        let listed =
            dir.fdlab(&format!("workers --json --addr {relay} --token_file client {trust}"));
        assert_eq!(listed.json()["workers"][0]["tags"]["t"], "tag-secret");
        worker.end(Signal::SIGTERM);
        leader.await_event("worker_left", 1);
        assert!(!tap.has_seen("cluster-secret") && !tap.has_seen("client-secret"));
        assert_eq!(tap.has_seen("tag-secret"), !tls);
    }
}

#[test]
fn a_recorded_worker_that_is_played_again_is_refused() {
    let (dir, tap) = (with_secrets(), Tap::default());
    let leader = dir.node("leader", &format!("--role leader {TOKEN} {TIMING}"));
    worker(&dir, "w", &tap.in_front_of(leader.port), TOKEN).await_event("hb_ack_recv", 2);
    leader.await_event("declared_dead", 1);
    let mut line = leader.connect();
    line.send(tap.recording_with("WORKER_PING").unwrap());
    assert_eq!([(); 2].map(|()| line.receive()["type"].clone()), ["CHALLENGE", "ERROR"]);
    leader.await_event("peer_refused", 1);
    assert_eq!(leader.events("worker_registered").len(), 1);
}

#[test]
fn acks_from_someone_without_the_token_keep_no_leader_alive() {
    let (dir, (socket, address)) = (with_secrets(), listener());
    std::thread::spawn(move || {
        for mut line in socket.incoming().flatten().map(Line::new) {
            line.receive();
            line.send(format!("{}\n", json!({ "type": "HEARTBEAT_ACK", "mac": "0" })).repeat(3));
        }
    });
    let worker = worker(&dir, "w", &address, TOKEN);
    worker.await_event("declared_dead", 1);
    assert!(worker.events("hb_ack_recv").is_empty());
    assert!(worker.await_event("peer_disconnected", 1).to_string().contains("does not prove"));
}

#[test]
fn each_caller_may_do_what_its_token_and_its_certificate_allow() {
    let dir = with_secrets();
    let tokens = format!("{TOKEN} --client_token_file client --read_token_file read");
    let leader = dir.node("leader", &format!("--role leader {tokens}"));
    let leave = json!({ "type": "WORKER_LEAVE", "worker_id": "w" });
    for request in
        [ping("w", 1), leave, json!({ "type": "WORKERS" }), json!({ "type": "SUBSCRIBE" })]
    {
        assert!(
            leader.connect().call(request)["error"].as_str().unwrap().contains("needs a token")
        );
    }
    assert_eq!(leader.connect().call(json!({ "type": "HEARTBEAT_PING" }))["type"], "HEARTBEAT_ACK");
    let list = |node: &Node, more: &str| {
        dir.run(FDLAB, &format!("workers --addr {} {more}", node.address()))
    };
    list(&leader, "--token_file wrong").assert_refused(1, "token is wrong");
    assert_eq!(list(&leader, "--token_file read").code, 0);
    let reader = Caller::client(Some("read-secret"), None).unwrap();
    let address = leader.address().parse().unwrap();
    let mut reader = Client::connect_as(&reader, &address, Duration::from_secs(60)).unwrap();
    let refusal = reader.call(&Message::Leave { worker_id: "w".into(), generation: None });
    assert!(refusal.unwrap_err().to_string().contains("read-only"));

    let strict = dir.node("strict", &format!("--role leader {TOKEN} {}", flags("own", "ca")));
    list(&strict, "--token_file cluster").assert_refused(1, "requires TLS");
    Authority::new(&dir, "other").sign("foreign", |_| ());
    dir.write("both.pem", dir.read("ca.pem") + &dir.read("other.pem"));
    let foreign =
        worker(&dir, "w", &strict.address(), &format!("{TOKEN} {}", flags("foreign", "both")));
    wait_until("the cause", || dir.read("w.jsonl").contains("our certificate is not signed"));
    assert!(
        foreign.events("hb_ack_recv").is_empty() && strict.events("worker_registered").is_empty()
    );
}

#[test]
fn a_rotation_breaks_no_connection_and_a_withdrawn_token_is_refused_on_an_open_one() {
    let dir = with_secrets();
    dir.write("kept", "cluster-secret");
    let leader = dir.node("leader", &format!("--role leader {TOKEN} {TIMING}"));
    let rotated = worker(&dir, "rotated", &leader.address(), TOKEN);
    let _forgotten = worker(&dir, "forgotten", &leader.address(), "--cluster_token_file kept");
    leader.await_event("worker_registered", 2);
    for (step, tokens) in [(1, "cluster-secret\nnew"), (2, "new")] {
        dir.write("cluster", tokens);
        for node in [&leader, &rotated] {
            node.signal(Signal::SIGHUP);
            node.await_event("credentials_reloaded", step);
            rotated.await_more("hb_ack_recv", 2);
        }
    }
    leader.await_event("declared_dead", 1);
    assert_eq!(dead(&leader), ["forgotten"]);
    assert!(!dir.read("rotated.jsonl").contains("refused"));
}

#[test]
fn the_library_needs_a_token_beyond_loopback() {
    let settings = Settings::new(Duration::from_millis(50), Duration::from_secs(60));
    let detector = FailureDetector::new(settings, |_| ()).unwrap();
    assert_eq!(detector.listen("0.0.0.0:0").unwrap_err().kind(), std::io::ErrorKind::InvalidInput);
    let security = Security::default().cluster_token("secret");
    let leader = detector.listen_with("127.0.0.1:0", security.clone()).unwrap().to_string();
    let _stranger = Worker::start("stranger", &leader, Tags::default(), settings, |_| ()).unwrap();
    let worker = Worker::start_with("w", &leader, Tags::default(), settings, security, |_| ());
    assert_eq!(wait_for("a worker", || detector.workers().pop()).worker_id, "w");
    worker.unwrap().leave().unwrap();
    assert_eq!(detector.worker_count(), 0);
}

#[test]
fn a_token_that_is_no_text_is_refused_and_one_from_a_pipe_hangs_no_reload() {
    let dir = Dir::new();
    let leader = format!("{KVNODE} --role leader --port 0");
    let output = dir.shell(&format!("KVNODE_CLUSTER_TOKEN=$(printf 'a\\377') {leader}")).output();
    assert!(String::from_utf8_lossy(&output.unwrap().stderr).contains("printable ASCII"));

    let flags = "--cluster_token_file pipe --log_path leader.jsonl";
    let script = format!("mkfifo pipe; echo secret > pipe & exec {leader} {flags}");
    let node = dir.start("leader", dir.shell(&script));
    node.signal(Signal::SIGHUP);
    node.await_event("credentials_reloaded", 1);
    assert_eq!(node.connect().call(ping("w", 1))["type"], "ERROR");
}
