//! `bench membership`: detection, joining, traffic and memory by cluster size, beside serf.

use super::measure::{DetectionTimes, millis, sleep};
use super::members::{BenchCluster, ClusterSystem};
use fdlab::render::chart::{Chart, Series, linear, log};
use fdlab::render::out_dir::OutDir;
use fdlab::render::output::{REPORT_GROUP, present};
use fdlab::render::page::ReportPage;
use fdlab::render::progress::say;
use fdlab::render::svg::Point;
use fdlab::render::table::{DataTable, row};
use fdlab::study::flags;
use fdlab_model::number::{duration, readable};
use fdlab_model::stats::Sorted;
use fdlab_rig::launch::procfs;
use fdlab_rig::launch::scratch::scratch;
use kvnode_support::cli::{Args, Command, Flag, Result, flag};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use serde_json::json;
use std::collections::BTreeMap;
use std::path::PathBuf;

const TITLE: &str = "Cluster membership";
const QUIET_SPAN: Nanos = 10 * SECOND;
const PAUSE_BISECTIONS: usize = 4;
/// The size at which our timeout is also raised to match serf's tolerance, or the nearest.
const MATCHED_SIZE: u64 = 16;

const SIZES: Flag = flag("sizes", "LIST", "4,8,16,32,64", "Cluster sizes");
const ROUNDS: Flag = flag("rounds", "N", "3", "Kills, and stops, at each size");
pub(super) const SERF: Flag = flag("serf", "BOOL", "true", "Measure serf's local profile as well");
const OUT: Flag = flag("out", "DIR", "results-cluster-bench", "Folder for the report");
pub(super) const NODE_ARGS: Flag = flag("node_args", "ARGS", "", "More flags for the members");

pub(crate) static COMMAND: Command = Command {
    name: "bench membership",
    operands: "",
    about: "Measures detection, joining, traffic and memory; serf's too, if it is installed.",
    groups: &[("Flags", &[SIZES, ROUNDS, SERF, NODE_ARGS, OUT]), ("Output", REPORT_GROUP)],
    example: "just cluster-bench --sizes 16,64",
};

const COLUMNS: [&str; 10] = [
    "system",
    "nodes",
    "kill_first_ms",
    "kill_all_ms",
    "stop_first_ms",
    "stop_all_ms",
    "pause_survived_ms",
    "join_ms",
    "bytes_per_node_s",
    "rss_mb",
];

/// The same, for people.
const HEADINGS: [&str; 10] = [
    "System",
    "Members",
    "Kill, first knows (ms)",
    "Kill, all know (ms)",
    "Stop, first knows (ms)",
    "Stop, all know (ms)",
    "Pause survived (ms)",
    "Join (ms)",
    "Bytes a second",
    "Memory (MB)",
];

/// One figure, drawn against the cluster's size.
struct SizePlot {
    file: &'static str,
    title: &'static str,
    label: &'static str,
    figure: fn(&MembershipFigures) -> f64,
}

const PLOTS: [SizePlot; 6] = [
    SizePlot {
        file: "kill",
        title: "Until all survivors know of a kill",
        label: "Milliseconds",
        figure: |figures| figures.kill_all_ms,
    },
    SizePlot {
        file: "stop",
        title: "Until all survivors know of a SIGSTOP",
        label: "Milliseconds",
        figure: |figures| figures.stop_all_ms,
    },
    SizePlot {
        file: "pause",
        title: "Longest pause survived",
        label: "Milliseconds",
        figure: |figures| figures.pause_survived_ms,
    },
    SizePlot {
        file: "join",
        title: "Until all know a new member",
        label: "Milliseconds",
        figure: |figures| figures.join_ms,
    },
    SizePlot {
        file: "traffic",
        title: "Traffic, with TCP and IP headers",
        label: "Bytes a node a second",
        figure: |figures| figures.bytes_per_node_s,
    },
    SizePlot {
        file: "memory",
        title: "Resident memory",
        label: "MB a node",
        figure: |figures| figures.rss_mb,
    },
];

/// What was measured of one system at one size. The fields are those of `COLUMNS`.
#[derive(Clone, Copy)]
struct MembershipFigures {
    kill_first_ms: f64,
    kill_all_ms: f64,
    stop_first_ms: f64,
    stop_all_ms: f64,
    pause_survived_ms: f64,
    join_ms: f64,
    bytes_per_node_s: f64,
    rss_mb: f64,
}

/// One row of the report.
struct MembershipRow {
    system: String,
    size: u64,
    figures: MembershipFigures,
}

fn measure(
    name: &str,
    system: ClusterSystem,
    size: usize,
    rounds: usize,
) -> Result<MembershipFigures> {
    say(format!("{name}, {size} nodes."));
    let scratch = scratch()?;
    let mut rng = Rng::from_entropy();
    let mut cluster = BenchCluster::start(system, scratch.path(), size - 1)?;
    sleep(2 * SECOND);
    let launched = clock::now();
    let last = cluster.add()?;
    let join_ms = millis(launched, cluster.await_status(last, true)?.all);
    sleep(3 * SECOND);

    let traffic = cluster.bytes_per_member_s(QUIET_SPAN);
    let rss: Sorted = (0..size)
        .filter_map(|member| procfs::status(cluster.process(member).ok()?.pid, "VmRSS"))
        .collect();

    let mut times = [const { Vec::new() }; 4];
    for (signal, column) in
        [(Signal::SIGKILL, 0), (Signal::SIGSTOP, 2)].into_iter().cycle().take(2 * rounds)
    {
        let DetectionTimes { first_ms, all_ms, .. } = cluster.time_one_death(signal, &mut rng)?;
        times[column].push(first_ms);
        times[column + 1].push(all_ms);
    }
    let [kill_first_ms, kill_all_ms, stop_first_ms, stop_all_ms] =
        times.map(|ms| ms.into_iter().collect::<Sorted>().median().unwrap_or(f64::NAN));

    let mut survived = 0.0;
    let mut fatal = 1.25 * stop_first_ms;
    for _ in 0..PAUSE_BISECTIONS {
        let pause_ms = (survived + fatal) / 2.0;
        let pause = (pause_ms * MS as f64) as Nanos;
        if cluster.survives_pause(pause, &mut rng)? {
            survived = pause_ms
        } else {
            fatal = pause_ms
        }
    }
    Ok(MembershipFigures {
        kill_first_ms,
        kill_all_ms,
        stop_first_ms,
        stop_all_ms,
        pause_survived_ms: survived,
        join_ms,
        bytes_per_node_s: traffic,
        rss_mb: rss.median().unwrap_or(f64::NAN) * 1024.0 / 1e6,
    })
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let sizes = args.numbers(SIZES, 3..=256)?;
    let rounds = args.number(ROUNDS, 1..=1000)?;
    let extra = flags::builtin(NODE_ARGS, flags::words(args, NODE_ARGS)?)?.extra;
    let with_serf = args.on(SERF)? && flags::runnable(SERF, &["serf".into()]).is_ok();
    let out = OutDir::for_report(&args.get::<PathBuf>(OUT)?, TITLE)?;

    let matched_size = sizes.iter().copied().min_by_key(|size: &u64| size.abs_diff(MATCHED_SIZE));
    let mut results: Vec<MembershipRow> = Vec::new();
    for &size in &sizes {
        let mut add = |name: String, system| {
            let figures = measure(&name, system, size as usize, rounds)?;
            results.push(MembershipRow { system: name, size, figures });
            Ok(figures)
        };
        add("kvnode".into(), ClusterSystem::Kvnode(extra.clone()))?;
        let serf = with_serf.then(|| add("serf local".into(), ClusterSystem::Serf)).transpose()?;
        if let Some(serf) = serf.filter(|_| Some(size) == matched_size) {
            // A pause is sure to be survived if it is under the timeout less one interval.
            let timeout_ms = (serf.pause_survived_ms as u64 + 200).next_multiple_of(100);
            let flags =
                [extra.clone(), vec!["--hb_timeout_ms".into(), timeout_ms.to_string()]].concat();
            add(format!("kvnode, timeout {timeout_ms}"), ClusterSystem::Kvnode(flags))?;
        }
    }

    let about =
        format!("Real processes on loopback, medians of {rounds}, on {}", procfs::machine());
    let mut page = ReportPage::new(TITLE);
    let largest = sizes.last().copied();
    for MembershipRow { system, size, figures } in
        results.iter().filter(|row| Some(row.size) == largest)
    {
        page.finding(format!(
            "With {system}, all of {size} members know of a kill in {}, and of a stop in {}. Each sends \
             {} bytes a second.",
            duration(figures.kill_all_ms),
            duration(figures.stop_all_ms),
            readable(figures.bytes_per_node_s)
        ));
    }
    page.text(format!("{about}."));
    if args.on(SERF)? && !with_serf {
        page.warning("serf is not installed, so only kvnode was measured");
    }
    let row = |MembershipRow { system, size, figures }: &MembershipRow| {
        row![
            system,
            *size,
            figures.kill_first_ms,
            figures.kill_all_ms,
            figures.stop_first_ms,
            figures.stop_all_ms,
            figures.pause_survived_ms,
            figures.join_ms,
            figures.bytes_per_node_s,
            figures.rss_mb
        ]
    };
    let table = DataTable::new(&COLUMNS, results.iter().map(row));
    page.table("cluster", table.headed(&HEADINGS));
    page.aside(format!(
        "Our times are those in the members' logs, and serf's are taken when its line is read, to within \
         10 ms. The pause is bisected in {PAUSE_BISECTIONS} single tries, so it is rough. Traffic is \
         the loopback interface's, over a quiet 10 s."
    ));
    for SizePlot { file, title, label, figure } in PLOTS {
        let mut points: BTreeMap<&str, Vec<Point>> = BTreeMap::new();
        for row in &results {
            points.entry(&row.system).or_default().push((row.size as f64, figure(&row.figures)));
        }
        let series =
            points.into_iter().map(|(system, points)| Series::joined(system, points)).collect();
        let chart = Chart {
            title,
            subtitle: &about,
            x: log("Members (log scale)"),
            y: linear(label),
            series,
            model: "",
            notes: &[],
        };
        page.plot(file, chart.figure());
    }
    out.write("cluster.csv", &table.csv())?;
    present(args, &page, json!({ "results": table.json() }), Some(&out))
}
