//! The pair, the star and five members, all under load for 20 minutes: does anything keep growing?

use super::members::{BenchCluster, ClusterSystem};
use crate::bench::results::BenchResults;
use crate::bench::worker_pool::WorkerPool;
use crate::trial::client_load::{CLIENTS, ClientLoad, LoadProtocol};
use crate::trial::inject::pair::PairPlan;
use crate::trial::launch::launcher::{Launcher, flag_words};
use crate::trial::launch::ports::ReservedPort;
use crate::trial::launch::procfs;
use crate::trial::launch::wait::wait_for;
use crate::trial::member_client::{MemberEndpoint, key_path};
use kvnode::internal::base::cli::{Context, Exit, Result};
use kvnode::internal::base::rng::Rng;
use kvnode::internal::base::timing::Timing;
use kvnode::internal::os::clock::{self, MS, Nanos, SECOND};
use kvnode::internal::os::process;
use nix::sys::signal::Signal;
use std::fs;
use std::path::Path;

const ROUND: Nanos = 10 * SECOND;
const ROUNDS: usize = 120;
/// The last member is killed and restarted once in this many rounds.
const RESTART_EVERY: usize = 6;
const MEMBERS: usize = 5;
const WRITERS: u64 = 8;
const KEYS: u64 = 10_000;

/// How far a resource's peak in the last quarter may lie above its peak in the second.
struct GrowthLimit {
    what: &'static str,
    factor: f64,
    margin: f64,
}

/// In the order of `gauges`.
const LIMITS: [GrowthLimit; 3] = [
    GrowthLimit { what: "memory (MB)", factor: 1.1, margin: 1.0 },
    GrowthLimit { what: "threads", factor: 1.0, margin: 12.0 },
    GrowthLimit { what: "descriptors", factor: 1.0, margin: 12.0 },
];

fn gauges(pid: u32) -> [f64; 3] {
    let status = |name| procfs::status(pid, name).unwrap_or(f64::NAN);
    let descriptors =
        fs::read_dir(format!("/proc/{pid}/fd")).map_or(f64::NAN, |all| all.count() as f64);
    [status("VmRSS") * 1024.0 / 1e6, status("Threads"), descriptors]
}

/// Puts, gets and deletes on a new connection. Returns how many were answered with success.
fn use_store(endpoint: MemberEndpoint, until: Nanos) -> f64 {
    let mut client = endpoint.client();
    let mut rng = Rng::from_entropy();
    let mut done = 0.0;
    let value = format!("\"{}\"", "v".repeat(98));
    while clock::now() < until {
        let (method, body) =
            [("PUT", &*value), ("PUT", &value), ("GET", ""), ("DELETE", "")][rng.index(4)];
        let path = key_path(&rng.below(KEYS).to_string());
        done += f64::from(client.call(method, &path, body).is_ok());
        clock::sleep_until(clock::now() + 10 * MS);
    }
    done
}

/// Whether the node opens a new log when the old one is taken away.
fn rotates(pid: u32, log: &Path) -> bool {
    let asked = fs::remove_file(log).is_ok() && process::signal(pid, Signal::SIGHUP).is_ok();
    asked && wait_for(5 * SECOND, || log.exists().then_some(())).is_some()
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let launcher = Launcher { extra: vec!["--recover".into()], ..Launcher::own("node") };
    let plan = PairPlan {
        launcher: &launcher,
        folder,
        run_id: "soak",
        timing: Timing { interval_ms: 100, timeout_ms: 400 },
        proxy: None,
    };
    let pair = plan.start().context("the pair")?;
    let port = ReservedPort::claim().map_err(Exit::Failed)?;
    let leader_log = folder.join("leader.jsonl");
    let words = flag_words(&[
        ("role", &"leader"),
        ("port", &port.number),
        ("log_path", &leader_log.display()),
    ]);
    let mut leader =
        Launcher::own("node").start(&words, &folder.join("leader.txt")).context("the leader")?;
    leader.await_listening(port.address()).context("the leader did not start")?;
    let mut pool = WorkerPool::new(port.address(), 1000, SECOND);
    let mut cluster =
        BenchCluster::start(ClusterSystem::Kvnode(vec![]), &folder.join("members"), MEMBERS)?;

    let mut watched = vec![
        ("A".to_owned(), pair.a.pid),
        ("B".into(), pair.b.pid()),
        ("leader".into(), leader.pid),
    ];
    for member in 0..MEMBERS - 1 {
        watched.push((format!("member {member}"), cluster.process(member)?.pid));
    }
    let servers = &[pair.a_port.address(), pair.b_port.address()];
    let burst = ClientLoad {
        protocol: LoadProtocol::Lines,
        servers,
        threads: 1,
        set_share: 0.5,
        clients: CLIENTS,
    };
    let mut samples = Vec::new();
    let mut pair_requests = 0.0;
    let mut store_requests = 0.0;
    let mut rotations = 0;
    for round in 1..=ROUNDS {
        let until = clock::now() + ROUND;
        std::thread::scope(|scope| -> Result<()> {
            let endpoints =
                (0..WRITERS as usize).map(|writer| cluster.endpoint(writer % (MEMBERS - 1)));
            let writers: Vec<_> =
                endpoints.map(|at| scope.spawn(move || use_store(at, until))).collect();
            let clients = scope.spawn(|| burst.run_for(SECOND));
            pool.run(ROUND - SECOND, 1000, Some(200)).context("the workers")?;
            samples.push(watched.iter().map(|&(_, pid)| gauges(pid)).collect::<Vec<_>>());
            pair_requests +=
                clients.join().expect("a client does not panic").context("the pair")?;
            store_requests +=
                writers.into_iter().filter_map(|writer| writer.join().ok()).sum::<f64>();
            Ok(())
        })?;
        let logs =
            [(pair.a.pid, "A.jsonl"), (pair.b.pid(), "B.jsonl"), (leader.pid, "leader.jsonl")];
        rotations += logs.iter().filter(|(pid, log)| rotates(*pid, &folder.join(log))).count();
        match round % RESTART_EVERY {
            1 => cluster.members[MEMBERS - 1].process = None,
            2 => cluster.launch(MEMBERS - 1)?,
            _ => {}
        }
    }

    results.note("requests to the pair", pair_requests.round());
    results.note("workers that left and were replaced", pool.left as f64);
    results.note("successful requests to the members", store_requests);
    results.at_least("logs rotated", rotations as f64, 3.0 * ROUNDS as f64);
    let log = fs::read_to_string(cluster.output(0)).context("a member's log")?;
    results.at_most("lines a minute in a member's log", log.lines().count() as f64 / 20.0, 30.0);
    for (place, (name, _)) in watched.iter().enumerate() {
        for (gauge, GrowthLimit { what, factor, margin }) in LIMITS.into_iter().enumerate() {
            let peak = |quarter: &[Vec<[f64; 3]>]| {
                quarter.iter().map(|all| all[place][gauge]).fold(f64::NAN, f64::max)
            };
            let second = peak(&samples[ROUNDS / 4..ROUNDS / 2]);
            let last = peak(&samples[3 * ROUNDS / 4..]);
            let what =
                format!("{name}: {what} in the last 5 minutes, after {second:.1} in the second");
            results.at_most(&what, last, second * factor + margin);
        }
    }
    Ok(())
}
