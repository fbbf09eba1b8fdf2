//! `fdlab bench`: measures the product against its own targets.

mod analysis;
pub mod clients;
mod experiment;
mod load;
pub mod servers;
mod tuning;

use crate::commands::{Scratch, present};
use crate::report::table::{Table, Value, readable};
use crate::report::{OutDir, page::Page};
use crate::row;
use crate::run::launch::Launcher;
use crate::run::{flags, procfs, progress::say};
use kvnode::internal::base::cli::{Args, Command, Context, Result, failed, flag, usage};
use kvnode::internal::os::{clock, process};
use serde_json::json;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const TITLE: &str = "Benchmarks";

pub static COMMAND: Command = Command {
    name: "fdlab bench",
    operands: "NAME...",
    about: "Measures this machine against the project's targets. Run nothing else meanwhile.\n  \
            sweep      the default sweep: time, fit to the model, effect of concurrency (3 min)\n  \
            idle       ping period, overshoot, CPU and memory (1 min)\n  \
            aggregate  2,500 runs, and memory against a log's length\n  \
            flood      timing under 32 GET and SET clients; needs chrt's privilege (2 min)\n  \
            kv         GET and SET beside Redis; needs redis-server (2 min)\n  \
            faults     stop and blackhole beside kill; the pause guard (1 min)\n  \
            replay     replay beside theory and a live run; speed of replay and advise (3 min)\n  \
            advice     advised settings, run live on a jittery link (5 min)\n\
            With the cluster feature:\n  \
            pauses     16 members, 4 hogs and random pauses (5 min)\n  \
            crashes    200 rounds of SIGKILL under writes (1 min)\n  \
            partition  five members in network namespaces; needs root, ip and nft (1 min)\n  \
            etcd       PUT and GET beside etcd and Redis; needs them and wrk (2 min)\n  \
            spread     how soon a write is readable on five members\n  \
            bootstrap  a new member copies 100,000 and 1,000,000 keys (3 min)\n  \
            soak       memory, threads and descriptors of every role under load (20 min)",
    groups: &[(
        "Flags",
        &[flag("out", "DIR", "results-bench", "Folder for the report"), flags::JSON],
    )],
    example: "fdlab bench sweep idle aggregate",
};

type Bench = fn(&mut Sheet, &Path) -> Result<()>;

const BENCHES: &[(&str, Bench)] = &[
    ("sweep", experiment::sweep),
    ("idle", experiment::idle),
    ("aggregate", analysis::aggregate),
    ("flood", load::flood),
    ("kv", load::kv),
    ("faults", tuning::faults),
    ("replay", analysis::replay),
    ("advice", tuning::advice),
    #[cfg(feature = "cluster")]
    ("pauses", crate::cluster::stress::pauses),
    #[cfg(feature = "cluster")]
    ("crashes", crate::cluster::stress::crashes),
    #[cfg(feature = "cluster")]
    ("partition", crate::cluster::partition::run),
    #[cfg(feature = "cluster")]
    ("etcd", crate::cluster::throughput::run),
    #[cfg(feature = "cluster")]
    ("spread", crate::cluster::store_bench::spread),
    #[cfg(feature = "cluster")]
    ("bootstrap", crate::cluster::store_bench::bootstrap),
    #[cfg(feature = "cluster")]
    ("soak", crate::cluster::soak::run),
];

/// The figures so far.
#[derive(Default)]
pub struct Sheet {
    bench: &'static str,
    rows: Vec<Vec<Value>>,
    missed: usize,
}

impl Sheet {
    fn add(&mut self, what: &str, value: Option<f64>, target: String, met: Option<bool>) {
        self.missed += usize::from(met == Some(false));
        self.rows.push(row![
            self.bench,
            what,
            value,
            target,
            met.map_or("", |met| if met { "yes" } else { "NO" })
        ]);
    }

    pub fn note(&mut self, what: &str, value: impl Into<Option<f64>>) {
        self.add(what, value.into(), String::new(), None);
    }

    /// A figure that could not be measured misses its target.
    pub fn at_most(&mut self, what: &str, value: impl Into<Option<f64>>, limit: f64) {
        let value = value.into();
        self.add(
            what,
            value,
            format!("at most {}", readable(limit)),
            Some(value.is_some_and(|v| v <= limit)),
        );
    }

    pub fn at_least(&mut self, what: &str, value: impl Into<Option<f64>>, limit: f64) {
        let value = value.into();
        self.add(
            what,
            value,
            format!("at least {}", readable(limit)),
            Some(value.is_some_and(|v| v >= limit)),
        );
    }

    pub fn between(&mut self, what: &str, value: impl Into<Option<f64>>, low: f64, high: f64) {
        let (value, target) = (value.into(), format!("{} to {}", readable(low), readable(high)));
        self.add(what, value, target, Some(value.is_some_and(|v| (low..=high).contains(&v))));
    }
}

pub fn run(args: &Args) -> Result<()> {
    let find = |name: &String| BENCHES.iter().find(|(known, _)| known == name);
    let Some(chosen) =
        args.operands.iter().map(find).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
    else {
        let names: Vec<_> = BENCHES.iter().map(|(name, _)| *name).collect();
        return usage(format!("name one or more of: {}", names.join(", ")));
    };
    let (out, mut sheet) =
        (OutDir::for_report(&args.get::<PathBuf>("out")?, TITLE)?, Sheet::default());
    for (name, bench) in chosen {
        say(format!("Measuring {name}."));
        sheet.bench = name;
        bench(&mut sheet, Scratch::new()?.path())?;
    }
    let (mut page, table) =
        (Page::new(TITLE), Table::new(&["bench", "measure", "value", "target", "met"], sheet.rows));
    page.text(format!("On {}.", procfs::machine()));
    page.table(table.clone());
    if sheet.missed > 0 {
        page.warning(format!("targets missed: {}", sheet.missed));
    }
    out.write("bench.csv", &table.csv())?;
    present(args, &page, json!({ "figures": table.json() }), Some(&out))
}

/// What one run of an `fdlab` command printed, and what it cost.
pub struct Ran {
    pub json: serde_json::Value,
    pub seconds: f64,
    pub peak_mb: f64,
}

impl Ran {
    pub fn number(&self, key: &str) -> Option<f64> {
        self.json[key].as_f64()
    }
}

/// Runs `fdlab LINE --json` in `folder`, as a user would.
pub fn fdlab(folder: &Path, line: &str) -> Result<Ran> {
    let words = crate::run::words::split(line).context(line)?;
    let (stdout, stderr) = (folder.join("stdout.txt"), folder.join("stderr.txt"));
    let mut command = Launcher::own(&words[0]).command(&words[1..]);
    command.arg("--json").current_dir(folder);
    command
        .stdout(File::create(&stdout).context(line)?)
        .stderr(File::create(&stderr).context(line)?);
    process::die_with_parent(&mut command);
    let (started, mut child, mut peak_kib) = (clock::now(), command.spawn().context(line)?, 0f64);
    while child.try_wait().context(line)?.is_none() {
        peak_kib = procfs::status(child.id(), "VmHWM").unwrap_or(peak_kib);
        // Often enough to time a short command, and seldom enough not to disturb a long one.
        clock::sleep_until(
            clock::now() + ((clock::now() - started) / 100).clamp(clock::MS, 100 * clock::MS),
        );
    }
    let seconds = (clock::now() - started) as f64 / clock::SECOND as f64;
    match serde_json::from_slice(&fs::read(stdout).context(line)?) {
        Ok(json) => Ok(Ran { json, seconds, peak_mb: peak_kib * 1024.0 / 1e6 }),
        Err(_) => failed(format!(
            "fdlab {line}: {}",
            fs::read_to_string(stderr).unwrap_or_default().trim()
        )),
    }
}

/// Runs a sweep into `folder/name`, and reads it back.
pub fn sweep(folder: &Path, name: &str, flags: &str) -> Result<(crate::analyse::cells::Grid, Ran)> {
    let ran = fdlab(folder, &format!("sweep --out {name} {flags}"))?;
    let grid =
        crate::analyse::cells::read(&[folder.join(name)], &mut Vec::new()).into_iter().next();
    Ok((grid.ok_or("it left no runs").context(name)?, ran))
}
