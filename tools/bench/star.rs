//! `bench star`: one leader under thousands of workers.

use super::certificates::Certificates;
use super::worker_pool::WorkerPool;
use fdlab::render::chart::Series;
use fdlab::render::distribution::distribution;
use fdlab::render::out_dir::OutDir;
use fdlab::render::output::{REPORT_GROUP, present};
use fdlab::render::page::ReportPage;
use fdlab::render::progress::say;
use fdlab::render::table::{DataTable, TableValue, row};
use fdlab::study::flags;
use fdlab_model::number::readable;
use fdlab_model::record::read_log;
use fdlab_model::stats::Sorted;
use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::ports::ReservedPort;
use fdlab_rig::launch::procfs::{self, UsageMeter};
use fdlab_rig::launch::scratch::scratch;
use kvnode_detector::eventlog::name;
use kvnode_detector::secure::Security;
use kvnode_detector::wire::link::Caller;
use kvnode_support::cli::{Args, Command, Context, Exit, Flag, Result, flag, switch};
use kvnode_support::os::clock::{self, SECOND, US};
use kvnode_values::timing::Timing;
use nix::sys::signal::Signal;
use serde_json::json;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// Workers that connect in one interval while the table fills.
const JOINS_PER_INTERVAL: usize = 2000;
/// The same if each has a TLS handshake, which the one thread of the workers must wait for.
const TLS_JOINS_PER_INTERVAL: usize = 200;
/// One turn in this many is a leave, followed by a join.
const CHURN: u64 = 200;

const WORKERS: Flag =
    flag("workers", "LIST", "10000", "Workers, each on its own connection; a list runs each size");
const HB_INTERVAL_MS: Flag = flag("hb_interval_ms", "MS", "1000", "Time between heartbeats");
const HB_TIMEOUT_MS: Flag = flag("hb_timeout_ms", "MS", "3000", "Silence that means death");
const DURATION_S: Flag = flag("duration_s", "S", "120", "Length of the steady part");
const STALL_S: Flag = flag("stall_s", "S", "10", "How long the leader is stopped");
const TOKEN: Flag = switch("token", "Give the leader and the workers a cluster token");
const TLS: Flag = switch("tls", "Give them certificates; needs openssl");
const OUT: Flag = flag("out", "DIR", "results-star", "Folder for logs and report");

pub(crate) static COMMAND: Command = Command {
    name: "bench star",
    operands: "",
    about: "Benchmarks a leader: steady churn, a tenth of the workers silenced at once, then a stall.",
    groups: &[
        (
            "Benchmark",
            &[WORKERS, HB_INTERVAL_MS, HB_TIMEOUT_MS, DURATION_S, STALL_S, TOKEN, TLS, OUT],
        ),
        ("Implementation", flags::IMPLEMENTATION_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "bench star --workers 1000,10000",
};

const COLUMNS: [&str; 16] = [
    "workers",
    "joined",
    "left",
    "false_deaths",
    "cpu_percent",
    "cpu_us_per_heartbeat",
    "rss_kib_per_worker",
    "kernel_kib_per_worker",
    "silenced",
    "declared_once",
    "declared_more_than_once",
    "overshoot_p50_ms",
    "overshoot_p99_ms",
    "overshoot_max_ms",
    "stall_s",
    "false_deaths_after_stall",
];

/// The same from the second on, for people.
const HEADINGS: [&str; 15] = [
    "Workers that joined",
    "Workers that left",
    "False deaths",
    "CPU (% of a core)",
    "CPU for a heartbeat (µs)",
    "Memory for a worker (KiB)",
    "Kernel memory for a worker (KiB)",
    "Workers silenced at once",
    "Declared once",
    "Declared more than once",
    "Overshoot, median (ms)",
    "Overshoot, p99 (ms)",
    "Overshoot, most (ms)",
    "The leader was stopped for (s)",
    "False deaths after that",
];

/// What the runs at every number of workers share.
struct StarPlan {
    launcher: Launcher,
    timing: Timing,
    duration_s: u64,
    stall_s: u64,
    joins_per_interval: usize,
    protection: Protection,
}

/// The token and the certificate, as each side takes them.
struct Protection {
    leader_flags: Vec<String>,
    workers: Caller,
}

impl Protection {
    fn make(args: &Args, folder: &Path) -> Result<Self> {
        let (mut leader_flags, mut security) = (Vec::new(), Security::default());
        if args.on(TOKEN)? {
            let file = folder.join("cluster.token");
            std::fs::write(&file, "only-for-this-benchmark").context(file.display())?;
            leader_flags = flag_words(&[("cluster_token_file", &file.display())]);
            security = security.cluster_token_file(file);
        }
        if args.on(TLS)? {
            let certificates = Certificates::make(folder)?;
            leader_flags.extend(certificates.node_flags());
            security = security.tls(certificates.settings());
        }
        Ok(Self { leader_flags, workers: Caller::worker(security).context("the workers")? })
    }
}

/// What was measured with one number of workers.
struct StarResult {
    /// In the order of `COLUMNS`.
    row: Vec<TableValue>,
    overshoot_us: Sorted,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let sizes = args.numbers(WORKERS, 1..=100_000)?;
    let duration_s = args.number(DURATION_S, 1..=86_400)?;
    let stall_s = args.number(STALL_S, 0..=600)?;
    let scratch = scratch()?;
    let plan = StarPlan {
        timing: flags::timing(args, HB_INTERVAL_MS, HB_TIMEOUT_MS)?,
        launcher: flags::launcher(args)?,
        duration_s,
        stall_s,
        joins_per_interval: if args.on(TLS)? { TLS_JOINS_PER_INTERVAL } else { JOINS_PER_INTERVAL },
        protection: Protection::make(args, scratch.path())?,
    };
    let out = OutDir::create_fresh(&args.get::<PathBuf>(OUT)?, "star.csv")?;
    let mut rows = Vec::new();
    let mut series = Vec::new();
    let mut page = ReportPage::new("One leader, many workers");
    for &size in &sizes {
        let StarResult { row, overshoot_us } = plan.measure(size as usize, &out, &mut page)?;
        rows.push(row);
        series.push(Series::distribution(format!("{size} workers"), &overshoot_us, 1.0));
    }

    let Timing { interval_ms, timeout_ms } = plan.timing;
    let about = format!(
        "Interval {interval_ms} ms, timeout {timeout_ms} ms, {duration_s} s of churn, on {}",
        procfs::machine()
    );
    page.text(&about);
    let headers: Vec<_> = ["Measure".into()]
        .into_iter()
        .chain(sizes.iter().map(|size| format!("{size} workers")))
        .collect();
    let across = |(at, name): (usize, &&str)| {
        [(*name).into()].into_iter().chain(rows.iter().map(|row| row[at + 1].clone())).collect()
    };
    page.table("star", DataTable::new(&headers, HEADINGS.iter().enumerate().map(across)));
    page.aside(
        "CPU and RSS are the leader's whole process during the churn. Kernel memory is the growth of the \
         machine's kernel stacks, page tables and slabs, so it includes both ends of each connection.",
    );
    page.plot(
        "overshoot",
        distribution("Overshoot of the silenced workers' deaths", &about, series),
    );
    let table = DataTable::new(&COLUMNS, rows);
    for run in table.json().as_array().into_iter().flatten() {
        let figure = |column: &str| run[column].as_f64().map_or("?".into(), readable);
        page.finding(format!(
            "With {} workers the leader used {}% of a core, and declared {} of the {} that fell silent \
             exactly once. False deaths: {} in the churn, and {} after the leader was stopped.",
            figure("workers"),
            figure("cpu_percent"),
            figure("declared_once"),
            figure("silenced"),
            figure("false_deaths"),
            figure("false_deaths_after_stall")
        ));
    }
    out.write("star.csv", &table.csv())?;
    present(args, &page, json!({ "runs": table.json() }), Some(&out))
}

impl StarPlan {
    fn measure(&self, size: usize, out: &OutDir, page: &mut ReportPage) -> Result<StarResult> {
        let interval = self.timing.interval_ms.nanos();
        let timeout = self.timing.timeout_ms.nanos();
        let port = ReservedPort::claim().map_err(Exit::Failed)?;
        let log = out.path().join(format!("leader-{size}.jsonl"));
        // What an interrupted run left.
        let _ = std::fs::remove_file(&log);
        let mut words = flag_words(&[
            ("role", &"leader"),
            ("port", &port.number),
            ("hb_interval_ms", &self.timing.interval_ms),
            ("hb_timeout_ms", &self.timing.timeout_ms),
            ("max_connections", &(2 * size + 100)),
            ("log_path", &log.display()),
        ]);
        words.extend(self.protection.leader_flags.clone());
        let kernel_before = procfs::kernel_memory_kib();
        let mut leader =
            self.launcher.start(&words, &log.with_extension("output.txt")).context("the leader")?;
        leader.await_listening(port.address()).context("the leader did not start")?;

        let mut pool = WorkerPool::new(port.address(), size, interval);
        pool.caller = self.protection.workers.clone();
        let run_workers = |pool: &mut WorkerPool, span, churn| {
            pool.run(span, self.joins_per_interval, churn)
                .context(format!("{size} workers (each needs a descriptor; see ulimit -n)"))
        };
        say(format!("{size} workers: joining, then {} s of churn.", self.duration_s));
        run_workers(
            &mut pool,
            (size.div_ceil(self.joins_per_interval) as u64 + 1) * interval,
            None,
        )?;
        let meter = UsageMeter::start(leader.pid);
        run_workers(&mut pool, self.duration_s * SECOND, Some(CHURN))?;
        let usage = meter.and_then(|meter| meter.read());
        let kernel_kib = procfs::kernel_memory_kib() - kernel_before;
        run_workers(&mut pool, 2 * interval, None)?;

        say(format!(
            "{size} workers: silencing a tenth, then stopping the leader for {} s.",
            self.stall_s
        ));
        let silenced = pool.silence(size.div_ceil(10)).context("cannot send")?;
        run_workers(&mut pool, timeout + interval, None)?;
        let stalled_us = (clock::now() / US) as f64;
        leader.signal(Signal::SIGSTOP).context("the leader")?;
        run_workers(&mut pool, self.stall_s * SECOND, None)?;
        leader.signal(Signal::SIGCONT).context("the leader")?;
        run_workers(&mut pool, 2 * timeout, None)?;
        leader.terminate();

        let mut deaths: HashMap<_, _> = silenced.iter().map(|id| (id.as_str(), 0usize)).collect();
        let mut overshoot_us = Vec::new();
        let mut false_before = 0u64;
        let mut false_after = 0u64;
        let mut stalls = 0;
        let read = read_log(&log, |record, _| {
            let before_ours = record.extra().mono_us.0 < Some(stalled_us);
            stalls += u64::from(before_ours && record.is(name::OBSERVER_STALLED));
            match deaths.get_mut(&*record.peer_id.0) {
                _ if !record.is(name::DECLARED_DEAD) => {}
                Some(count) => {
                    *count += 1;
                    overshoot_us.extend(record.extra().overshoot_us.0);
                }
                None if before_ours => false_before += 1,
                None => false_after += 1,
            }
            Ok(())
        });
        read.context(log.display())?;
        if stalls > 0 {
            page.warning(format!(
                "the machine was noisy: with {size} workers, the leader stalled {stalls} times \
                 before it was stopped"
            ));
        }

        let overshoot_us: Sorted = overshoot_us.into_iter().collect();
        let workers = size as f64;
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|share| overshoot_us.quantile(share).map(|us| us / 1000.0));
        let (cpu, rss) = usage.map(|usage| (usage.cpu_percent, usage.rss_kib)).unzip();
        let per_heartbeat = cpu.map(|percent| percent / 100.0 * (interval / US) as f64 / workers);
        let declared =
            |wanted: fn(usize) -> bool| deaths.values().filter(|&&count| wanted(count)).count();
        let steady = row![
            size,
            pool.joined,
            pool.left,
            false_before,
            cpu,
            per_heartbeat,
            rss.map(|kib| kib / workers),
            kernel_kib / workers
        ];
        let rest = row![
            silenced.len(),
            declared(|n| n == 1),
            declared(|n| n > 1),
            p50,
            p99,
            max,
            self.stall_s,
            false_after
        ];
        Ok(StarResult { row: [steady, rest].concat(), overshoot_us })
    }
}
