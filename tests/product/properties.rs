//! Whatever is fed in, the answer is a result or a clear error, never a panic.

use crate::mangle::{EDGE_NUMBERS, mangle, renumber};
use crate::support::{Dir, FDLAB, KVNODE, csv, listener};
use kvnode_detector::detect::PolicyKind;
use kvnode_detector::wire::message::Message;
use kvnode_values::rng::Rng;

#[test]
fn a_message_that_parses_survives_being_written_and_read_again() {
    let samples = [
        r#"{"type":"HEARTBEAT_PING","seq":1,"ts_ms":2}"#,
        r#"{"type":"KV_SET","key":"k\u00e9\n","value":"\ud83d\ude00"}"#,
        r#"{"type":"WORKER_PING","worker_id":"w","generation":3,"hb_interval_ms":4,"seq":5}"#,
        r#"{"type":"WORKERS_RESP","count":1,"workers":[{"worker_id":"w","since_last_ms":6}]}"#,
    ];
    let (mut rng, mut parsed) = (Rng::new(1), 0);
    for sample in samples.iter().cycle().take(20_000) {
        if let Ok(message) = Message::parse(&mangle(&mut rng, sample)) {
            assert_eq!(Message::parse(&message.to_line()), Ok(message));
            parsed += 1;
        }
    }
    assert!((2000..19_000).contains(&parsed), "{parsed} parsed");
}

#[test]
#[cfg(feature = "tokens")]
fn a_handshake_proves_the_token_only_if_what_is_signed_arrives_unchanged() {
    use kvnode_detector::secure::{credentials::Keyring, signer::Signer, token::TokenKind};
    use kvnode_detector::wire::gate::Gate;

    let keyring = Keyring::load(kvnode::Security::default().cluster_token("t"), None).unwrap();
    let (mut rng, mut proven) = (Rng::new(5), 0);
    for _ in 0..5000 {
        let mut is_changed = false;
        let mut send = |line: &[u8]| {
            let line = str::from_utf8(line).unwrap().trim_end();
            let signed = &line[..line.rfind(r#""mac":""#).unwrap()];
            let sent = if rng.chance(0.3) { mangle(&mut rng, line) } else { line.into() };
            is_changed |= !sent.starts_with(signed.as_bytes());
            sent
        };
        let (mut greeting, mut challenge) = (b"{\"type\":\"HELLO\"}\n".to_vec(), Vec::new());
        let mut caller = Signer::call(&keyring, &mut greeting).unwrap().unwrap();
        let mut gate = Gate::new(&keyring, &[TokenKind::Cluster]);
        let is_proven = gate.admit(&send(&greeting), &mut challenge) == Ok(false)
            && caller.prove(&send(&challenge)).is_some_and(|proof| {
                gate.admit(&send(&proof), &mut Vec::new()).is_ok() && !gate.is_stranger()
            });
        assert!(!(is_proven && is_changed));
        proven += usize::from(is_proven);
    }
    assert!((1500..4000).contains(&proven), "{proven}");
}

#[test]
fn a_leader_takes_any_numbers_under_any_policy() {
    for policy in PolicyKind::ALL.map(PolicyKind::name) {
        let dir = Dir::new();
        let leader =
            dir.node("leader", &format!("--role leader --check_mode deadline --policy {policy}"));
        let (mut line, mut rng) = (leader.connect(), Rng::new(2));
        for round in 0..400 {
            let ping = format!(
                r#"{{"type":"WORKER_PING","worker_id":"w{}","generation":1,"hb_interval_ms":9,"seq":{round}}}"#,
                round % 20
            );
            line.send(renumber(&mut rng, &ping, 0.4) + "\n");
            assert!(line.receive().is_object(), "{}", leader.stderr());
        }
        assert!(
            line.call(serde_json::json!({ "type": "WORKERS" }))["count"].is_u64()
                && !leader.stderr().contains("panicked")
        );
    }
}

#[test]
fn damaged_logs_lose_no_run_and_crash_no_command() {
    let line = |event: &str, ms: u64| {
        let extra = format!(
            r#"{{"mono_us":{ms}000,"seq":{},"rtt_us":90,"stalled_us":7,"overshoot_us":3,"check_interval_ms":10}}"#,
            ms / 100
        );
        format!(
            r#"{{"ts_ms":{ms},"run_id":"r","hb_interval_ms":100,"hb_timeout_ms":400,"event":"{event}","extra":{extra}}}"#
        ) + "\n"
    };
    let beats: String = (1..60)
        .map(|n| line("hb_ping_sent", 100 * n) + &line("hb_ack_recv", 100 * n + 1))
        .collect();
    let detector = line("node_start", 1)
        + &beats
        + &line("observer_stalled", 6100)
        + &line("declared_dead", 6400);
    let (dir, mut rng) = (Dir::new(), Rng::new(3));
    for run in 0..100 {
        // Runs that share an id and a monotonic stamp would count as copies.
        let named = |log: &str| log.replace("\"r\"", &format!("\"r{run}\""));
        let gently =
            |line: &str| if rng.chance(0.1) { mangle(&mut rng, line) } else { line.into() };
        dir.write(
            &format!("in/{run}/A.jsonl"),
            named(&detector).split_inclusive('\n').flat_map(gently).collect::<Vec<_>>(),
        );
        dir.write(
            &format!("in/{run}/injector.jsonl"),
            mangle(&mut rng, &named(&(line("run_start", 1) + &line("kill_b", 6000)))),
        );
    }
    dir.fdlab("aggregate in --out out");
    assert!(
        csv(&dir.read("out/trials.csv")).len() >= 100
            && !dir.read("out/report.html").contains("NaN")
    );
    let commands = [
        "replay --policy phi --pause_guard",
        "replay --policy chen",
        "advise --max_false_per_day 5",
    ];
    for (run, command) in (0..60).zip(commands.iter().cycle()) {
        let ran = dir.run(FDLAB, &format!("{command} in/{run}/A.jsonl"));
        assert!(
            ran.code == 0 || (ran.code == 1 && ran.stderr.contains("error: ")),
            "{command} on {run}: {}",
            ran.stderr
        );
    }
}

#[test]
fn any_value_of_any_flag_is_accepted_or_refused() {
    // The port is taken, so a node whose flags are sound stops there.
    let (dir, (_socket, taken), mut rng) = (Dir::new(), listener(), Rng::new(4));
    let base = format!("--id n --peer_addr {taken} --port {}", taken.rsplit(':').next().unwrap());
    let others = ["role", "port", "bind", "peer_addr", "peers", "advertise"];
    let roles = [
        "detector",
        "leader",
        "worker",
        #[cfg(feature = "cluster")]
        "member --data_dir d",
    ];
    for flag in kvnode::node::flags::KVNODE.flags().filter(|flag| !others.contains(&flag.name)) {
        for role in roles {
            let line = format!(
                "--role {role} {base} --{}={}",
                flag.name,
                EDGE_NUMBERS[rng.index(EDGE_NUMBERS.len())]
            );
            let ran = dir.run(KVNODE, &line);
            assert!(
                matches!(ran.code, 1 | 2) && ran.stderr.contains("error: "),
                "{line}: {}",
                ran.stderr
            );
        }
    }
}
