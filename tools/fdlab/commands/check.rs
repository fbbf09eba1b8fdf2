use super::present;
use crate::analyse::discover::{DETECTOR_LOG, INJECTOR_LOG};
use crate::analyse::record::read_log;
use crate::analyse::{fault::Fault, setup::Setup, stats::Sorted, trial::Trial};
use crate::report::page::ReportPage;
use crate::report::{OutDir, table::DataTable};
use crate::row;
use crate::run::launch::Launcher;
use crate::run::pair::PairPlan;
use crate::run::trial::{self, Conditions, TrialPlan};
use crate::run::{flags, ports::ReservedPort, procfs, scratch::Scratch};
use kvnode::internal::base::cli::{Args, Command, Context, Result, failed, flag};
use kvnode::internal::eventlog::{name, run_id};
use kvnode::internal::os::clock;
use kvnode::internal::wire::{client::Client, message::Message};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub static COMMAND: Command = Command {
    name: "fdlab check",
    operands: "",
    about: "Runs the sanity checklist against an implementation, and prints pass or fail per line.",
    groups: &[
        (
            "Check",
            &[
                flag("hb_interval_ms", "MS", "100", "Time between heartbeats"),
                flag("hb_timeout_ms", "MS", "400", "Silence that means death"),
                flag("out", "DIR", "", "Keep the logs here [default: not kept]"),
                flags::JSON,
            ],
        ),
        ("Implementation", flags::IMPLEMENTATION),
    ],
    example: "fdlab check --node_bin ./my-node",
};

/// What was seen, whether that is good or bad.
type Finding = std::result::Result<String, String>;

fn finding(good: bool, seen: String) -> Finding {
    if good { Ok(seen) } else { Err(seen) }
}

pub fn run(args: &Args) -> Result<()> {
    let (timing, launcher, scratch) =
        (flags::timing(args)?, flags::launcher(args)?, Scratch::new()?);
    let out = OutDir::create_fresh(
        &args.optional::<PathBuf>("out")?.unwrap_or(scratch.path().into()),
        "trial",
    )?;
    let conditions = Conditions {
        launcher,
        setup: Setup {
            implementation: args.text("node_bin").unwrap_or("kvnode").into(),
            fault: Fault::Kill,
            ..Default::default()
        },
        warmup_ms: (12 * timing.0).max(1000),
        wait_ms: None,
        // Long enough for a detector that repeats itself to do so.
        linger_ms: timing.1 + 2 * timing.0,
        jobs: 1,
        machine: procfs::machine(),
    };
    let run_id = run_id(timing, clock::wall_ms());
    let plan = TrialPlan { run_id, folder: out.path().join("trial"), timing, phase: 0.5, seed: 0 };
    let trial = trial::run(&conditions, &plan)?;
    let seen = LoggedTimes::read(&trial, timing)?;
    let valid = |check: fn(&LoggedTimes) -> Finding| {
        trial.outcome.reason().map_or_else(|| check(&seen), |why| Err(why.into()))
    };
    let findings = [
        ("pings and acks repeat at the interval", valid(LoggedTimes::spacing)),
        ("one declared_dead, within timeout + interval", valid(LoggedTimes::declared_once)),
        ("latency is positive and near the timeout", valid(LoggedTimes::plausible)),
        ("the injector's latency matches the raw logs", valid(LoggedTimes::consistent)),
        (
            "GET and SET return what they should",
            store(&conditions.launcher, &out.path().join("kv"), timing),
        ),
    ];

    let rows = findings.iter().map(|(check, finding)| match finding {
        Ok(seen) => row!["pass", *check, seen],
        Err(seen) => row!["FAIL", *check, seen],
    });
    let (table, mut page) =
        (DataTable::new(&["result", "check", "seen"], rows), ReportPage::new("Checklist"));
    let failures = findings.iter().filter(|(_, finding)| finding.is_err()).count();
    page.table(table.clone());
    present(args, &page, json!({ "passed": failures == 0, "checks": table.json() }), None)?;
    if failures > 0 {
        failed(format!("{failures} of {} checks did not hold", findings.len()))
    } else {
        Ok(())
    }
}

/// The wall-clock times in the raw logs, read apart from the analysis that they are to check.
#[derive(Default)]
struct LoggedTimes {
    interval_ms: f64,
    timeout_ms: f64,
    pings: Vec<f64>,
    acks: Vec<f64>,
    deaths: Vec<f64>,
    killed: f64,
    summary_ms: Option<f64>,
    measured_ms: Option<f64>,
}

impl LoggedTimes {
    fn read(trial: &Trial, timing: (u64, u64)) -> Result<Self> {
        let measured_ms = trial.latency().map(|latency| latency.best_ms());
        let mut seen = Self {
            interval_ms: timing.0 as f64,
            timeout_ms: timing.1 as f64,
            measured_ms,
            ..Default::default()
        };
        let injector = read_log(&trial.folder.join(INJECTOR_LOG), |record, _| {
            if record.is(Fault::Kill.event()) {
                seen.killed = record.moment()?.wall_ms;
            }
            seen.summary_ms = seen.summary_ms.or(record.detection_latency_ms.and_then(|ms| ms.0));
            Ok(())
        });
        injector.context(INJECTOR_LOG)?;
        // A missing log shows as failed checks.
        let _ = read_log(&trial.folder.join(DETECTOR_LOG), |record, _| {
            let at = record.moment()?.wall_ms;
            match &*record.event.0 {
                name::PING_SENT => seen.pings.push(at),
                name::ACK_RECEIVED => seen.acks.push(at),
                name::DECLARED_DEAD => seen.deaths.push(at),
                _ => {}
            }
            Ok(())
        });
        Ok(seen)
    }

    fn spacing(&self) -> Finding {
        let gap = |times: &[f64]| {
            times
                .windows(2)
                .map(|pair| pair[1] - pair[0])
                .collect::<Sorted>()
                .median()
                .unwrap_or(0.0)
        };
        let near = |times: &[f64]| {
            times.len() >= 5
                && (gap(times) - self.interval_ms).abs() <= 0.2 * self.interval_ms + 1.0
        };
        let seen = format!(
            "{} pings {} ms apart, {} acks {} ms apart",
            self.pings.len(),
            gap(&self.pings),
            self.acks.len(),
            gap(&self.acks)
        );
        finding(near(&self.pings) && near(&self.acks), seen)
    }

    fn latency_ms(&self) -> std::result::Result<f64, String> {
        Ok(self.deaths.first().ok_or("no declared_dead")? - self.killed)
    }

    fn declared_once(&self) -> Finding {
        // "Roughly" leaves room for a check interval and for scheduling.
        let (latency, limit) =
            (self.latency_ms()?, 1.1 * (self.timeout_ms + self.interval_ms) + 20.0);
        let seen =
            format!("{} declared_dead, the first {latency} ms after the kill", self.deaths.len());
        finding(self.deaths.len() == 1 && (0.0..=limit).contains(&latency), seen)
    }

    fn plausible(&self) -> Finding {
        let (latency, least) =
            (self.latency_ms()?, (0.9 * self.timeout_ms - self.interval_ms).max(1.0));
        let seen = format!("{latency} ms at a timeout of {} ms", self.timeout_ms);
        finding((least..=2.0 * self.timeout_ms + 20.0).contains(&latency), seen)
    }

    fn consistent(&self) -> Finding {
        let raw = self.latency_ms()?;
        let (summary, measured) =
            self.summary_ms.zip(self.measured_ms).ok_or("the trial gave no latency")?;
        let seen = format!(
            "ts_ms difference {raw} ms, summary {summary} ms, in statistics {measured:.1} ms"
        );
        finding((raw - summary).abs() <= 3.0 && (raw - measured).abs() <= 3.0, seen)
    }
}

/// B's store is optional, so only A must have one.
fn store(launcher: &Launcher, folder: &Path, timing: (u64, u64)) -> Finding {
    std::fs::create_dir_all(folder).map_err(|error| error.to_string())?;
    let mut pair =
        PairPlan { launcher, folder, run_id: "kv_check", timing, proxy: None }.start()?;
    pair.a
        .await_listening(pair.a_port.address())
        .map_err(|why| format!("A does not listen: {why}"))?;
    exercise(&pair.a_port).map_err(|why| format!("on A: {why}"))?;
    Ok(exercise(&pair.b_port).map_or_else(
        |why| format!("on A; not on B, where it is optional ({why})"),
        |()| "on A and on B".into(),
    ))
}

fn exercise(port: &ReservedPort) -> std::result::Result<(), String> {
    let mut client = Client::connect(&port.address().into(), Duration::from_secs(2))
        .map_err(|error| error.to_string())?;
    let key = || "fdlab-check".into();
    for value in [None, Some("42"), Some("a \"new\" value")] {
        if let Some(value) = value {
            match client
                .call(&Message::Set { key: key(), value: value.into() })
                .map_err(|error| error.to_string())?
            {
                Message::Stored { ok: true, .. } => {}
                other => return Err(format!("a set was answered with {other:?}")),
            }
        }
        match client.call(&Message::Get { key: key() }).map_err(|error| error.to_string())? {
            Message::Got { value: got, ok, .. }
                if got.as_deref() == value && (ok || value.is_none()) => {}
            other => return Err(format!("expected {value:?}, got {other:?}")),
        }
    }
    Ok(())
}
