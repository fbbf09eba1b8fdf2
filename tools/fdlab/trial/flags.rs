//! The flags that the commands which run trials share.

use super::floor;
use super::inject::plan::Conditions;
use super::launch::launcher::Launcher;
use super::launch::{procfs, words};
use crate::model::fault::Fault;
use crate::model::link::Link;
use crate::model::setup::{Setup, describe_sched, join};
use kvnode::internal::base::cli::{Args, Flag, Result, failed, flag, usage};
use kvnode::internal::base::rng::Rng;
use kvnode::internal::node;
use kvnode::internal::node::policy_flags::{MAX_INTERVAL_MS, MAX_TIMEOUT_MS};
use kvnode::internal::os::sched::InForce;
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

pub const SEED: Flag =
    flag("seed", "S", "", "Seed of everything random [default: a new one, recorded]");

pub const IMPLEMENTATION: &[Flag] = &[
    flag("node_bin", "PATH", "", "Another implementation to run [default: the built-in node]"),
    flag("node_args", "ARGS", "", "More flags for both nodes, like \"--check_mode deadline\""),
];

pub const MACHINE: &[Flag] = &[
    flag("wrap", "COMMAND", "", "Run what is measured under this, like \"chrt -f 50\""),
    flag("load", "N", "0", "CPU hogs to run meanwhile, at normal priority"),
];

pub const FAULT: &[Flag] = &[
    flag("fault", "FAULT", "kill", "kill, stop, blackhole, pause:MS, pause_observer:MS or none"),
    flag(
        "wait_ms",
        "MS",
        "",
        "A lasting fault is undetected after this [default: 5 timeouts + 2000]",
    ),
    flag(
        "observe_ms",
        "MS",
        "",
        "How long to watch from a passing fault [default: the pause + 3000]",
    ),
];

pub const LINK: &[Flag] = &[
    flag("delay_ms", "MS", "0", "Delay in each direction"),
    flag("jitter_ms", "MS", "0", "Extra delay for each packet, uniform from 0 to this"),
    flag("stall_rate", "P", "0", "Chance that a packet stalls its direction, as a lost one does"),
    flag("stall_ms", "MS", "200", "Length of a stall"),
];

pub fn words(args: &Args, name: &'static str) -> Result<Vec<String>> {
    words::split(args.text(name).unwrap_or("")).or_else(|why| usage(format!("--{name}: {why}")))
}

pub fn seed(args: &Args) -> Result<u64> {
    // A new seed is kept short enough to type.
    Ok(args
        .optional_number("seed", 0..=u64::MAX)?
        .unwrap_or_else(|| Rng::from_entropy().below(1 << 32)))
}

pub fn timing(args: &Args) -> Result<(u64, u64)> {
    Ok((
        args.number("hb_interval_ms", 1..=MAX_INTERVAL_MS)?,
        args.number("hb_timeout_ms", 1..=MAX_TIMEOUT_MS)?,
    ))
}

pub fn load(args: &Args) -> Result<u64> {
    args.number("load", 0..=1024)
}

pub fn link(args: &Args) -> Result<Link> {
    let millis = |name| args.number(name, 0.0..=60_000.0);
    let stall_rate = args.number("stall_rate", 0.0..=1.0)?;
    let stall_ms = if stall_rate > 0.0 { millis("stall_ms")? } else { 0.0 };
    Ok(Link {
        delay_ms: millis("delay_ms")?,
        jitter_ms: millis("jitter_ms")?,
        stall_rate,
        stall_ms,
    })
}

/// The wrapper, tried once: a missing privilege should be one clear error, not many bad trials.
pub fn wrap(args: &Args) -> Result<Vec<String>> {
    let wrap = words(args, "wrap")?;
    if !wrap.is_empty() {
        floor::measure(&wrap, 1, 100)?;
    }
    Ok(wrap)
}

/// The built-in node, with flags that are checked now.
pub fn builtin(flag: &str, extra: Vec<String>) -> Result<Launcher> {
    let given =
        ["--role", "monitored", "--port", "0"].into_iter().chain(extra.iter().map(|word| &**word));
    node::check(given.map(Into::into).collect())
        .or_else(|why| usage(format!("--{flag}: {why}")))?;
    Ok(Launcher { extra, ..Launcher::own("node") })
}

/// Checks that the first word is a program, before any folder is made.
pub fn runnable(flag: &str, words: &[OsString]) -> Result<()> {
    let program = Path::new(words.first().map_or("".as_ref(), OsString::as_os_str));
    let executable = |path: &Path| {
        path.metadata().is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
    };
    let on_path = || {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|dir| executable(&dir.join(program)))
    };
    if if program.components().count() > 1 { executable(program) } else { on_path() } {
        return Ok(());
    }
    failed(format!(
        "--{flag}: '{}' is not an executable file; check the path, or build it first",
        program.display()
    ))
}

pub fn launcher(args: &Args) -> Result<Launcher> {
    let extra = words(args, "node_args")?;
    let program: Vec<OsString> = match args.text("node_bin") {
        None => return builtin("node_args", extra),
        Some(path) if Path::new(path).is_file() => {
            // A bare name would be looked up on PATH.
            vec![Path::new(if path.contains('/') { "" } else { "." }).join(path).into()]
        }
        Some(_) => words(args, "node_bin")?.into_iter().map(Into::into).collect(),
    };
    runnable("node_bin", &program)?;
    Ok(Launcher { program, extra, wrap: vec![] })
}

fn inherited() -> String {
    let own = InForce::of_this_thread();
    let pinned =
        (own.cpus.len() < procfs::online_cpus()).then(|| format!("{} CPUs", own.cpus.len()));
    join([Some(describe_sched(&own)), pinned])
}

/// The conditions for the implementation that the flags name, one trial at a time.
pub fn conditions(args: &Args) -> Result<Conditions> {
    let fault: Fault = args.get("fault")?;
    let (wait_ms, observe_ms) = (
        args.optional_number("wait_ms", 1..=10 * MAX_TIMEOUT_MS)?,
        args.optional_number("observe_ms", fault.pause_ms() + 1..=10 * MAX_TIMEOUT_MS)?,
    );
    match (fault.lasts(), wait_ms, observe_ms) {
        (true, _, Some(_)) => {
            return usage(format!("--observe_ms is for passing faults; {fault} takes --wait_ms"));
        }
        (false, Some(_), _) => {
            return usage(format!("--wait_ms is for lasting faults; {fault} takes --observe_ms"));
        }
        _ => {}
    }
    let setup = Setup {
        implementation: args.text("node_bin").unwrap_or("kvnode").into(),
        node_args: args.text("node_args").unwrap_or("").trim().into(),
        wrap: args.text("wrap").unwrap_or("").trim().into(),
        inherited: inherited(),
        load: load(args)?,
        fault,
        observe_ms: (!fault.lasts()).then(|| observe_ms.unwrap_or(fault.pause_ms() + 3000)),
        link: link(args)?,
    };
    let warmup_ms = args.number("warmup_ms", 0..=MAX_TIMEOUT_MS)?;
    let launcher = launcher(args)?;
    let launcher = Launcher { wrap: wrap(args)?, ..launcher };
    Ok(Conditions {
        launcher,
        setup,
        warmup_ms,
        wait_ms,
        linger_ms: 0,
        jobs: 1,
        machine: procfs::machine(),
    })
}
