//! Help, versions, and errors that name their cause.

use crate::support::{Dir, FDLAB, KVNODE, listener};

#[test]
fn every_command_has_help_with_an_example_and_a_version() {
    let dir = Dir::new();
    let overview = dir.fdlab("--help").stdout;
    let (listing, _) = overview.split_once("Example:").unwrap();
    let listed = listing.lines().filter(|line| line.starts_with("  ") && !line.starts_with("   "));
    let commands: Vec<_> = listed.map(|line| line.split_whitespace().next().unwrap()).collect();
    assert!(commands.contains(&"sweep") && commands.contains(&"node"));
    for command in commands {
        let help = dir.fdlab(&format!("{command} --help")).stdout;
        assert!(help.contains("Example:"), "{command}");
        assert_eq!(
            help.lines().chain(overview.lines()).find(|line| line.chars().count() > 80),
            None
        );
        assert!(
            dir.fdlab(&format!("{command} --version")).stdout.contains(env!("CARGO_PKG_VERSION"))
        );
        dir.run(FDLAB, &format!("{command} --nonsense")).assert_refused(2, "--nonsense");
    }
}

#[test]
fn bad_flags_exit_2_and_name_the_flag() {
    let dir = Dir::new();
    for (program, line, cause) in [
        (KVNODE, "--port 1", "--role is required"),
        (KVNODE, "--role detector --port 0", "--peer_addr is required"),
        (KVNODE, "--role detector --port 0 --peer_addr nowhere", "HOST:PORT"),
        (KVNODE, "--role monitored --port 65536", "--port"),
        (KVNODE, "--role monitored --port 0 --hb-interval-ms=0", "--hb_interval_ms"),
        (
            KVNODE,
            "--role monitored --port 0 --hb_timeout_ms 18446744073709551615",
            "--hb_timeout_ms",
        ),
        (KVNODE, "--role monitored --port 0 --sched fifo:100", "--sched"),
        (KVNODE, "--role monitored --port 0 --margin_ms 5", "--policy chen"),
        (KVNODE, "--role worker --peer_addr h:1", "--id"),
        (KVNODE, "--role leader --port 0 --crash_grace_ms 5", "without --crash_evidence"),
        (KVNODE, "--role leader --port 0 --data_dir=", "--data_dir"),
        (FDLAB, "sweep --intervals 10,x", "--intervals"),
        (FDLAB, "sweep --trials 1000000", "more than"),
        (FDLAB, "sweep --shard 3/2", "--shard"),
        (FDLAB, "sweep --fault pause", "--fault"),
        (FDLAB, "sweep --node_args --nonsense", "--node_args"),
        (FDLAB, "sweep --node_args --check_mode~deadlin", "deadlin"),
        (FDLAB, "sweep --node_args --hb-timeout-ms=500", "override the grid"),
        (FDLAB, "compare --variant nameless", "NAME=COMMAND"),
        (FDLAB, "jitter --sched rr", "normal, nice, fifo"),
        (FDLAB, "jitter --hb_interval_ms 100", "three times"),
        (FDLAB, "jitter --samples 9000000", "make more than 1000000 blocks"),
    ] {
        dir.run(program, line).assert_refused(2, cause);
    }
    assert!(!dir.path("results").exists());
}

#[test]
fn what_cannot_be_opened_exits_1_and_is_named() {
    let (dir, (_socket, taken)) = (Dir::new(), listener());
    dir.write("file", "");
    dir.run(KVNODE, &format!("--role monitored --port {}", taken.rsplit(':').next().unwrap()))
        .assert_refused(1, &taken);
    dir.run(KVNODE, "--role monitored --port 0 --log_path file/log").assert_refused(1, "file/log");
    dir.run(KVNODE, "--role monitored --port 0 --cpu 1000").assert_refused(1, "CPU 1000");
    dir.run(FDLAB, "sweep --out file/results").assert_refused(1, "--out");
    dir.run(FDLAB, "sweep --node_bin ./missing").assert_refused(1, "missing");
    dir.run(FDLAB, "sweep --wrap false").assert_refused(1, "--wrap");
}

#[test]
fn a_timeout_under_two_intervals_is_warned_about() {
    let (dir, (_socket, peer)) = (Dir::new(), listener());
    let a = dir.node(
        "a",
        &format!("--role detector --peer_addr {peer} --hb_interval_ms 200 --hb_timeout_ms 399"),
    );
    assert!(a.stderr().contains("under two intervals"));
}

#[test]
fn a_flag_that_has_no_effect_in_a_role_is_warned_about_and_no_other_is() {
    let (dir, (_socket, peer)) = (Dir::new(), listener());
    let pair = "--hb_interval_ms 100 --hb_timeout_ms 400 --run_id r --policy phi --recover";
    let mut cases = vec![
        (format!("monitored --id B --peer_addr {peer} {pair} --check_mode deadline"), vec![]),
        (format!("detector --id A --peer_addr {peer} {pair} --log_kv false"), vec![]),
        ("monitored --data_dir d --max_workers 1".into(), vec!["--max_workers", "--data_dir"]),
        (format!("leader --peer_addr {peer} --data_dir d --preset default"), vec!["--peer_addr"]),
        (format!("worker --id w --peer_addr {peer} --recover false"), vec!["--recover"]),
    ];
    if cfg!(feature = "cluster") {
        cases.push(("leader --fanout 3".into(), vec!["--fanout"]));
        cases.push(("member --data_dir m --fanout 3 --log_kv true".into(), vec!["--log_kv"]));
    }
    for (flags, ignored) in cases {
        let stderr = dir.node("node", &format!("--role {flags}")).stderr();
        let warned: Vec<_> = stderr.lines().filter_map(|line| line.split(' ').nth(1)).collect();
        assert_eq!(warned, ignored, "{flags}: {stderr}");
    }
    let portless = format!("--role worker --id w --peer_addr {peer} --bind ::1 --log_path w.jsonl");
    let worker = dir.start("w", dir.command(KVNODE, &portless));
    assert_eq!(worker.stderr(), "warning: --bind has no effect without --port\n");
}
