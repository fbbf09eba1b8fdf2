//! The pair, the star and five members, all under load for a long time: does anything keep growing?

mod clients;
mod growth;

use super::members::BenchCluster;
use crate::certificates::Certificates;
use crate::results::BenchResults;
use crate::worker_pool::WorkerPool;
use clients::EventCounter;
use fdlab::client::member_client::MemberEndpoint;
use fdlab_rig::client_load::{CLIENTS, ClientLoad, LoadProtocol};
use fdlab_rig::inject::pair::PairPlan;
use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::ports::ReservedPort;
use fdlab_rig::launch::running::Process;
use fdlab_rig::launch::wait::wait_for;
use growth::WatchedProcess;
use kvnode_detector::eventlog::name::DECLARED_DEAD;
use kvnode_support::cli::{Context, Exit, Result};
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::os::process;
use kvnode_support::scoped as threads;
use kvnode_values::timing::Timing;
use nix::sys::signal::Signal;
use std::path::Path;
use std::{fs, io};

const ROUND: Nanos = 10 * SECOND;
const ROUNDS_A_MINUTE: usize = 6;
const WORKERS: usize = 1000;
/// So few that the leader's events and goodbyes reach their limits within ten minutes.
const PINGS_FOR_EACH_LEAVE: u64 = 10;
const LEADER_SUBSCRIBERS: usize = 10;
/// Members that run throughout. One more is killed and restarted each minute.
const LASTING_MEMBERS: usize = 4;
const VICTIM: usize = LASTING_MEMBERS;
/// Of each lasting member.
const WRITERS: usize = 2;
/// Of each lasting member: so many stay, and as many come for one round and read nothing.
const SUBSCRIBERS: usize = 25;

/// What the clients have had answered.
#[derive(Default)]
struct Totals {
    pair_requests: f64,
    store_requests: usize,
    watched_changes: usize,
    rotations: usize,
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    soak(results, folder, 20, None)
}

pub(crate) fn run_with_tls(results: &mut BenchResults, folder: &Path) -> Result<()> {
    soak(results, folder, 60, Some(&Certificates::make(&folder.join("certs"))?))
}

/// Whether the node opens a new log when the old one is taken away.
fn rotates(pid: u32, log: &Path) -> bool {
    let asked = fs::remove_file(log).is_ok() && process::signal(pid, Signal::SIGHUP).is_ok();
    asked && wait_for(5 * SECOND, || log.exists().then_some(())).is_some()
}

fn start_leader(folder: &Path, port: &ReservedPort) -> Result<Process> {
    let log = folder.join("leader.jsonl");
    let words =
        flag_words(&[("role", &"leader"), ("port", &port.number), ("log_path", &log.display())]);
    let mut leader =
        Launcher::own("node").start(&words, &folder.join("leader.txt")).context("the leader")?;
    leader.await_listening(port.address()).context("the leader did not start")?;
    Ok(leader)
}

/// The streams or counters of all `SUBSCRIBERS` at each member.
fn subscribe<T>(
    members: &[MemberEndpoint],
    one: impl Fn(&MemberEndpoint) -> io::Result<T>,
) -> Result<Vec<T>> {
    let all = members.iter().flat_map(|member| [member; SUBSCRIBERS]).map(one);
    all.collect::<io::Result<_>>().context("cannot subscribe")
}

/// Runs every kind of client for one round, and samples the processes near its end.
fn load_round(
    members: &[MemberEndpoint],
    pair_clients: &ClientLoad,
    workers: &mut WorkerPool,
    watched: &mut [WatchedProcess],
    totals: &mut Totals,
) -> Result<()> {
    let until = clock::now() + ROUND;
    let _passing = subscribe(members, clients::member_events)?;
    std::thread::scope(|scope| {
        let writers = members.iter().flat_map(|member| [member; WRITERS]);
        let writers: Vec<_> =
            writers.map(|at| scope.spawn(move || clients::use_store(at, until))).collect();
        let watchers: Vec<_> =
            members.iter().map(|at| scope.spawn(move || clients::watch_store(at, until))).collect();
        let burst = scope.spawn(|| pair_clients.run_for(SECOND));
        workers.run(ROUND - SECOND, WORKERS, Some(PINGS_FOR_EACH_LEAVE)).context("the workers")?;
        watched.iter_mut().for_each(WatchedProcess::sample);
        totals.pair_requests += threads::join(burst).context("the pair")?;
        totals.store_requests += writers.into_iter().map(threads::join).sum::<usize>();
        totals.watched_changes += watchers.into_iter().map(threads::join).sum::<usize>();
        Ok(())
    })
}

fn soak(
    results: &mut BenchResults,
    folder: &Path,
    minutes: usize,
    tls: Option<&Certificates>,
) -> Result<()> {
    let launcher = Launcher { extra: vec!["--recover".into()], ..Launcher::own("node") };
    let timing = Timing::whole(100, 400);
    let plan = PairPlan { launcher: &launcher, folder, run_id: "soak", timing, link: None };
    let pair = plan.start().context("the pair")?;
    let pair_clients = ClientLoad {
        protocol: LoadProtocol::Lines,
        servers: &[pair.a_port.address(), pair.b_port.address()],
        threads: 1,
        set_share: 0.5,
        clients: CLIENTS,
    };
    let mut cluster = BenchCluster::start_with(tls, &folder.join("members"), LASTING_MEMBERS + 1)?;
    let members: Vec<_> = (0..LASTING_MEMBERS).map(|member| cluster.endpoint(member)).collect();
    let deaths_heard = subscribe(&members, |at| EventCounter::at_member(at, DECLARED_DEAD))?;
    let port = ReservedPort::claim().map_err(Exit::Failed)?;
    let leader = start_leader(folder, &port)?;
    let leaves_heard: io::Result<Vec<_>> = (0..LEADER_SUBSCRIBERS)
        .map(|_| EventCounter::at_leader(port.address(), "worker_left"))
        .collect();
    let leaves_heard = leaves_heard.context("cannot subscribe to the leader")?;
    let mut workers = WorkerPool::new(port.address(), WORKERS, SECOND);

    let logging = [("A", pair.a.pid), ("B", pair.b.pid()), ("leader", leader.pid)];
    let mut watched = Vec::from(logging.map(|(name, pid)| WatchedProcess::new(name, pid, None)));
    for member in 0..LASTING_MEMBERS {
        let pid = cluster.process(member)?.pid;
        let data_file = Some(cluster.data_folder(member).join("store.redb"));
        watched.push(WatchedProcess::new(&format!("member {member}"), pid, data_file));
    }
    let mut totals = Totals::default();
    let rounds = minutes * ROUNDS_A_MINUTE;
    for round in 0..rounds {
        load_round(&members, &pair_clients, &mut workers, &mut watched, &mut totals)?;
        for (name, pid) in logging {
            totals.rotations += usize::from(rotates(pid, &folder.join(format!("{name}.jsonl"))));
        }
        match round % ROUNDS_A_MINUTE {
            0 => cluster.members[VICTIM].process = None,
            1 => cluster.launch(VICTIM)?,
            _ => {}
        }
    }

    cluster.read_output();
    let false_deaths = cluster.deaths as f64 - (minutes * LASTING_MEMBERS) as f64;
    let log = fs::read_to_string(cluster.output(0)).context("a member's log")?;
    drop((cluster, leader));
    results.note("requests to the pair", totals.pair_requests.round());
    results.note("workers that left and were replaced", workers.left as f64);
    let fewest = EventCounter::fewest(leaves_heard);
    results.at_least("their leaves, as each subscriber heard", fewest, workers.left as f64);
    results.note("successful requests to the members", totals.store_requests as f64);
    results.note("changes that their watchers saw", totals.watched_changes as f64);
    let fewest = EventCounter::fewest(deaths_heard);
    results.at_least("kills, as each subscriber heard", fewest, minutes as f64);
    results.between("deaths declared beyond those kills", false_deaths, 0.0, 0.0);
    results.at_least("logs rotated", totals.rotations as f64, (logging.len() * rounds) as f64);
    let lines_a_minute = log.lines().count() as f64 / minutes as f64;
    results.at_most("lines a minute in a member's log", lines_a_minute, 30.0);
    watched.iter().for_each(|process| process.report(results));
    Ok(())
}
