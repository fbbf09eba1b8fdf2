//! The benchmarks by name, and their report.

use super::cluster;
use super::results::BenchResults;
use super::{analysis, causes, experiment, outage, pair_load, study, switch, tuning};
use fdlab::render::out_dir::OutDir;
use fdlab::render::output::{REPORT_GROUP, present};
use fdlab::render::page::ReportPage;
use fdlab::render::progress::say;
use fdlab::render::table::DataTable;
use fdlab_model::number::counted;
use fdlab_rig::launch::procfs;
use fdlab_rig::launch::scratch::scratch;
use kvnode_support::cli::{Args, Command, Flag, Result, flag, usage};
use serde_json::json;
use std::path::{Path, PathBuf};

const TITLE: &str = "Benchmarks";

const OUT: Flag = flag("out", "DIR", "results-bench", "Folder for the report");

pub(crate) static COMMAND: Command = Command {
    name: "bench",
    operands: "NAME...",
    about: "Measures this machine against the project's targets. Run nothing else meanwhile.\n  \
            sweep           the default sweep: time, fit to the model, effect of concurrency (3 min)\n  \
            idle            ping period, overshoot, CPU and memory; what racing costs (2 min)\n  \
            causes          a hog, a quota and a late timer, named as causes; needs root (2 min)\n  \
            switch          a private network's delay, loss and greatest rate; needs ping (1 min)\n  \
            aggregate       2,500 runs, and memory against a log's length\n  \
            flood           timing under 32 GET and SET clients; needs chrt's privilege (2 min)\n  \
            kv              GET and SET beside Redis; needs redis-server (2 min)\n  \
            faults          stop and blackhole beside kill; the pause guard (1 min)\n  \
            replay          replay beside theory and a live run; speed of replay and advise (3 min)\n  \
            trace           advise on a million lines of ping\n  \
            advice          advised settings, run live on a jittery link (5 min)\n  \
            worst_case      300 kills on a stalling link, beside the worst case of replay (2 min)\n  \
            diff            diff on ten reruns of a sweep, and on a slower node (2 min)\n  \
            outages         200 outages inside the promise of --recover (2 min)\n  \
            advice_outages  advice from a link with outages, run live under them (2 min)\n  \
            kills           until 16 and 64 members know of a SIGKILL; needs serf (4 min)\n  \
            neighbours      3 ring neighbours killed at once, and 11 of 12 (1 min)\n  \
            quiet           --profile quiet: traffic, pauses and SIGSTOP; needs serf (3 min)\n  \
            loss            16 members, 4 hogs, pauses and 10% loss; on a private network (5 min)\n  \
            pauses          16 members, 4 hogs and random pauses (5 min)\n  \
            crashes         200 rounds of SIGKILL under writes (1 min)\n  \
            partition       five members on a private network that is split (1 min)\n  \
            etcd            PUT and GET beside etcd and Redis; needs them and wrk (2 min)\n  \
            etcd_tls        PUT and GET beside etcd, both over TLS; also needs openssl (2 min)\n  \
            conditions      conditional writes beside etcd's transactions; needs etcd (1 min)\n  \
            counter         additions under kills, pauses and cuts; on a private network (10 min)\n  \
            prefix_delete   a million keys deleted on three members (4 min)\n  \
            subscribers     how soon 1 and 1,000 subscribers hear of a kill (3 min)\n  \
            spread          how soon a write is readable on five members\n  \
            bootstrap       a new member copies 100,000 and 1,000,000 keys (3 min)\n  \
            churn           the file's size under overwrites and deletes (11 min)\n  \
            soak            what every role uses under load, with subscribers and kills (20 min)\n  \
            soak_tls        the same for an hour, over TLS; needs openssl (60 min)",
    groups: &[("Flags", &[OUT]), ("Output", REPORT_GROUP)],
    example: "just bench sweep idle aggregate",
};

/// One benchmark. `run` adds its figures to the results, and is given an empty folder to work in.
struct Benchmark {
    name: &'static str,
    run: fn(&mut BenchResults, &Path) -> Result<()>,
}

const BENCHES: &[Benchmark] = &[
    Benchmark { name: "sweep", run: experiment::sweep },
    Benchmark { name: "idle", run: experiment::idle },
    Benchmark { name: "causes", run: causes::run },
    Benchmark { name: "switch", run: switch::run },
    Benchmark { name: "aggregate", run: analysis::aggregate },
    Benchmark { name: "flood", run: pair_load::flood },
    Benchmark { name: "kv", run: pair_load::kv },
    Benchmark { name: "faults", run: tuning::faults },
    Benchmark { name: "replay", run: analysis::replay },
    Benchmark { name: "trace", run: study::trace },
    Benchmark { name: "advice", run: tuning::advice },
    Benchmark { name: "worst_case", run: study::worst_case },
    Benchmark { name: "diff", run: study::diff },
    Benchmark { name: "outages", run: outage::promise },
    Benchmark { name: "advice_outages", run: outage::advice },
    Benchmark { name: "kills", run: cluster::detection::kills },
    Benchmark { name: "neighbours", run: cluster::detection::neighbours },
    Benchmark { name: "quiet", run: cluster::detection::quiet },
    Benchmark { name: "loss", run: cluster::stress::loss },
    Benchmark { name: "pauses", run: cluster::stress::pauses },
    Benchmark { name: "crashes", run: cluster::stress::crashes },
    Benchmark { name: "partition", run: cluster::partition::run },
    Benchmark { name: "etcd", run: cluster::throughput::run },
    Benchmark { name: "etcd_tls", run: cluster::throughput::run_with_tls },
    Benchmark { name: "conditions", run: cluster::conditions::rate },
    Benchmark { name: "counter", run: cluster::conditions::counter },
    Benchmark { name: "prefix_delete", run: cluster::replication::prefix_delete },
    Benchmark { name: "subscribers", run: cluster::subscribers::run },
    Benchmark { name: "spread", run: cluster::replication::spread },
    Benchmark { name: "bootstrap", run: cluster::replication::bootstrap },
    Benchmark { name: "churn", run: cluster::churn::run },
    Benchmark { name: "soak", run: cluster::soak::run },
    Benchmark { name: "soak_tls", run: cluster::soak::run_with_tls },
];

pub(crate) fn run(args: &Args) -> Result<()> {
    let find = |name: &String| BENCHES.iter().find(|bench| bench.name == name);
    let chosen: Option<Vec<_>> = args.operands.iter().map(find).collect();
    let Some(chosen) = chosen.filter(|all| !all.is_empty()) else {
        let names: Vec<_> = BENCHES.iter().map(|bench| bench.name).collect();
        return usage(format!("name one or more of: {}", names.join(", ")));
    };
    let out = OutDir::for_report(&args.get::<PathBuf>(OUT)?, TITLE)?;
    let mut results = BenchResults::default();
    for Benchmark { name, run } in chosen {
        say(format!("Measuring {name}."));
        results.bench = name;
        run(&mut results, scratch()?.path())?;
    }
    let mut page = ReportPage::new(TITLE);
    let table = DataTable::new(&["bench", "measure", "value", "target", "met"], results.rows);
    page.finding(match results.missed {
        0 => "No target was missed.".into(),
        missed => format!("This machine missed {}, marked NO below.", counted(missed, "target")),
    });
    page.text(format!("On {}.", procfs::machine()));
    page.table("bench", table.headed(&["Benchmark", "Measure", "Figure", "Target", "Met"]));
    if results.missed > 0 {
        page.warning(format!("targets missed: {}", results.missed));
    }
    out.write("bench.csv", &table.csv())?;
    present(args, &page, json!({ "figures": table.json() }), Some(&out))
}
