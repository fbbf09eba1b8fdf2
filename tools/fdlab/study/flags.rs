//! The flags that the commands which run trials share.

use super::remote_flags;
use fdlab_model::fault::Fault;
use fdlab_model::link::{Link, RepeatedOutages};
use fdlab_model::setup::{Setup, describe_sched, join};
use fdlab_rig::floor;
use fdlab_rig::inject::plan::TrialSettings;
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::program::{self, OTHER_USER};
use fdlab_rig::launch::{procfs, words};
use fdlab_rig::network;
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Args, Context, Flag, Result, failed, flag, switch, usage};
use kvnode_support::os::sched::InForce;
use kvnode_values::millis::{Millis, ms};
use kvnode_values::rng::Rng;
use kvnode_values::timing::{INTERVALS_MS, MAX_TIMEOUT_MS, MIN_INTERVAL_MS, TIMEOUTS_MS, Timing};
use std::ffi::{OsStr, OsString};
use std::ops::RangeInclusive;
use std::path::Path;

const DELAYS_MS: RangeInclusive<f64> = 0.0..=60_000.0;

pub(crate) const SEED: Flag =
    flag("seed", "S", "", "Seed of everything random [default: a new one, recorded]");

pub(crate) const NODE_BIN: Flag =
    flag("node_bin", "PATH", "", "Another implementation to run [default: the built-in node]");
pub(crate) const NODE_ARGS: Flag =
    flag("node_args", "ARGS", "", "More flags for both nodes, like \"--check_mode deadline\"");
pub(crate) const WRAP: Flag = flag(
    "wrap",
    "COMMAND",
    "",
    "Run what is measured under this, like \"chrt -f 50\"; repeat it to nest",
);
const LOAD: Flag = flag("load", "N", "0", "CPU hogs to run meanwhile, at normal priority");
const FAULT: Flag = flag(
    "fault",
    "FAULT",
    "kill",
    "kill, stop, pause:MS, pause_observer:MS, blackhole, outage:MS or none; or partition, one_way_in, one_way_out or loss:P, which bring a private network",
);
const WAIT_MS: Flag = flag(
    "wait_ms",
    "MS",
    "",
    "A lasting fault is undetected after this [default: 5 timeouts + 2000]",
);
const OBSERVE_MS: Flag = flag(
    "observe_ms",
    "MS",
    "",
    "How long to watch from a passing fault [default: 3000 + the pause, or twice the outage]",
);
pub(crate) const DELAY_MS: Flag = flag("delay_ms", "MS", "0", "Delay in each direction");
pub(crate) const JITTER_MS: Flag =
    flag("jitter_ms", "MS", "0", "Extra delay for each packet, uniform from 0 to this");
pub(crate) const LOSS_RATE: Flag =
    flag("loss_rate", "P", "", "Chance that a packet is lost, on a private network [default: 0]");
const NETWORK: Flag =
    switch("network", "Give each node a host on a private network, in place of the TCP proxy");
const STALL_RATE: Flag =
    flag("stall_rate", "P", "0", "Chance that a packet stalls its direction, as a lost one does");
const STALL_MS: Flag = flag("stall_ms", "MS", "200", "Length of a stall");
const OUTAGE_MS: Flag =
    flag("outage_ms", "MS", "", "Lose every packet for this long, again and again");
const OUTAGE_EVERY_MS: Flag = flag(
    "outage_every_ms",
    "MS",
    "",
    "Mean time from one outage's start to the next [default: 5 times --outage_ms]",
);

pub const IMPLEMENTATION_GROUP: &[Flag] = &[NODE_BIN, NODE_ARGS];

pub(crate) const MACHINE_GROUP: &[Flag] = &[WRAP, LOAD];

pub(crate) const FAULT_GROUP: &[Flag] = &[FAULT, WAIT_MS, OBSERVE_MS];

pub(crate) const LINK_GROUP: &[Flag] =
    &[DELAY_MS, JITTER_MS, STALL_RATE, STALL_MS, OUTAGE_MS, OUTAGE_EVERY_MS];

pub(crate) const NETWORK_GROUP: &[Flag] = &[NETWORK, LOSS_RATE];

pub fn words(args: &Args, flag: Flag) -> Result<Vec<String>> {
    words::split(args.text(flag).unwrap_or("")).or_else(|why| usage(format!("{flag}: {why}")))
}

pub(crate) fn seed(args: &Args) -> Result<u64> {
    // A new seed is kept short enough to type.
    Ok(args
        .optional_number(SEED, 0..=u64::MAX)?
        .unwrap_or_else(|| Rng::from_entropy().below(1 << 32)))
}

/// Each command has its own two flags, because their defaults differ.
pub fn timing(args: &Args, interval: Flag, timeout: Flag) -> Result<Timing> {
    Ok(Timing {
        interval_ms: args.number(interval, INTERVALS_MS)?,
        timeout_ms: args.number(timeout, TIMEOUTS_MS)?,
    })
}

pub(crate) fn load(args: &Args) -> Result<u64> {
    args.number(LOAD, 0..=1024)
}

fn delays(args: &Args) -> Result<Link> {
    let (delay_ms, jitter_ms) =
        (args.number(DELAY_MS, DELAYS_MS)?, args.number(JITTER_MS, DELAYS_MS)?);
    Ok(Link { delay_ms, jitter_ms, ..Default::default() })
}

pub(crate) fn proxy_link(args: &Args) -> Result<Link> {
    let stall_rate = args.number(STALL_RATE, 0.0..=1.0)?;
    let stall_ms = if stall_rate > 0.0 { args.number(STALL_MS, DELAYS_MS)? } else { 0.0 };
    Ok(Link { stall_rate, stall_ms, outages: outages(args)?, ..delays(args)? })
}

pub(crate) fn switch_link(args: &Args) -> Result<Link> {
    Ok(Link { loss_rate: args.optional_number(LOSS_RATE, 0.0..=1.0)?, ..delays(args)? })
}

/// A proxy unless the flags or the fault need a network, since not every machine allows one.
fn pair_link(args: &Args, fault: Fault) -> Result<Link> {
    if !args.on(NETWORK)? && !args.has(LOSS_RATE) && !fault.needs_a_switch() {
        return proxy_link(args);
    }
    let others = [STALL_RATE, STALL_MS, OUTAGE_MS, OUTAGE_EVERY_MS, remote_flags::VIA_B];
    if let Some(flag) = others.iter().find(|&&flag| args.has(flag)) {
        return usage(format!(
            "{flag} cannot go with a private network, which {NETWORK}, {LOSS_RATE} or the fault asks for"
        ));
    }
    let link = switch_link(args)?;
    network::prepare()?;
    Ok(Link { loss_rate: link.loss_rate.or(Some(0.0)), ..link })
}

fn outages(args: &Args) -> Result<Option<RepeatedOutages>> {
    let Some(length_ms) = args.optional_number(OUTAGE_MS, INTERVALS_MS)? else {
        if args.has(OUTAGE_EVERY_MS) {
            return usage(format!("{OUTAGE_EVERY_MS} has no effect without {OUTAGE_MS}"));
        }
        return Ok(None);
    };
    let every_ms =
        args.optional_number(OUTAGE_EVERY_MS, length_ms + Millis::LEAST..=MAX_TIMEOUT_MS)?;
    Ok(Some(RepeatedOutages { length_ms, every_ms: every_ms.unwrap_or(length_ms * 5) }))
}

/// Every `--wrap`, the outermost first.
pub(crate) fn wrap_text(args: &Args) -> String {
    args.all(WRAP).map(str::trim).filter(|text| !text.is_empty()).collect::<Vec<_>>().join(" ")
}

/// The wrapper, tried once: a missing privilege should be one clear error, not many bad trials.
pub(crate) fn wrap(args: &Args) -> Result<Vec<String>> {
    let wrap = words::split(&wrap_text(args)).or_else(|why| usage(format!("{WRAP}: {why}")))?;
    if !wrap.is_empty() {
        keeps_user(WRAP, &wrap)?;
        floor::measure(&wrap, 1, 100)?;
    }
    Ok(wrap)
}

/// The built-in node, with flags that are checked now.
pub fn builtin(flag: Flag, extra: Vec<String>) -> Result<Launcher> {
    let launcher = Launcher { extra, ..Launcher::own("node") };
    let asked = launcher.command(&["__check", "--role", "monitored", "--port", "0"]).output();
    let said = asked.context("cannot start the built-in node")?;
    if !said.status.success() || !said.stdout.is_empty() {
        let why = String::from_utf8_lossy(&[said.stdout, said.stderr].concat()).into_owned();
        return usage(format!("{flag}: {}", why.trim().trim_start_matches("error: ")));
    }
    Ok(launcher)
}

/// Checks that the first word is a program, before any folder is made.
pub fn runnable(flag: Flag, words: &[OsString]) -> Result<()> {
    let first = words.first().map_or("".as_ref(), OsString::as_os_str);
    if program::find(first).is_none() {
        return failed(format!(
            "{flag}: '{}' is not an executable file; check the path, or build it first",
            first.display()
        ));
    }
    keeps_user(flag, words)
}

/// Checked before the command is tried, since it may wait for a password that nobody can type.
fn keeps_user(flag: Flag, words: &[impl AsRef<OsStr>]) -> Result<()> {
    match program::setuid_word(words) {
        Some(word) => failed(format!("{flag}: {} {OTHER_USER}", word.display())),
        None => Ok(()),
    }
}

pub fn launcher(args: &Args) -> Result<Launcher> {
    let extra = words(args, NODE_ARGS)?;
    let program: Vec<OsString> = match args.text(NODE_BIN) {
        None => return builtin(NODE_ARGS, extra),
        Some(path) if Path::new(path).is_file() => {
            // A bare name would be looked up on PATH.
            vec![Path::new(if path.contains('/') { "" } else { "." }).join(path).into()]
        }
        Some(_) => words(args, NODE_BIN)?.into_iter().map(Into::into).collect(),
    };
    runnable(NODE_BIN, &program)?;
    Ok(Launcher { program, extra, ..Default::default() })
}

/// Our own scheduling and CPU set, which the nodes inherit; empty if ordinary.
pub(crate) fn inherited() -> String {
    let own = InForce::of_this_thread();
    let pinned =
        (own.cpus.len() < procfs::online_cpus()).then(|| format!("{} CPUs", own.cpus.len()));
    join([Some(describe_sched(&own)), pinned])
}

/// The fault, the link and the times of a pair's trials. It leaves the launcher and the machine to others.
pub(crate) fn trial_settings(args: &Args, warmup: Flag) -> Result<TrialSettings> {
    let fault: Fault = args.get(FAULT)?;
    if let Fault::Command(_) = fault {
        return usage(format!("{FAULT} {fault} is for fdlab scenario"));
    }
    let length_ms = fault.length_ms().unwrap_or_default();
    let wait_ms = args.optional_number(WAIT_MS, MIN_INTERVAL_MS..=MAX_TIMEOUT_MS * 10)?;
    let observe_ms =
        args.optional_number(OBSERVE_MS, length_ms + Millis::LEAST..=MAX_TIMEOUT_MS * 10)?;
    if fault.lasts() && observe_ms.is_some() {
        return usage(format!("--observe_ms is for passing faults; {fault} takes --wait_ms"));
    }
    if !fault.lasts() && wait_ms.is_some() {
        return usage(format!("--wait_ms is for lasting faults; {fault} takes --observe_ms"));
    }
    let usual_observe_ms = fault.longest_silence_ms().unwrap_or_default() + ms(3000);
    let observe_ms = (!fault.lasts()).then(|| observe_ms.unwrap_or(usual_observe_ms));
    let setup = Setup { fault, observe_ms, link: pair_link(args, fault)?, ..Default::default() };
    let subject = Subject { setup, ..Default::default() };
    let warmup_ms = args.number(warmup, ms(0)..=MAX_TIMEOUT_MS)?;
    Ok(TrialSettings { subject, warmup_ms, wait_ms, linger_ms: ms(0), jobs: 1 })
}

/// Reads `IMPLEMENTATION_GROUP`, and the flags of a second host.
pub(crate) fn choose_node(
    args: &Args,
    Subject { launcher: node, setup, .. }: &mut Subject,
) -> Result<()> {
    setup.implementation = args.text(NODE_BIN).unwrap_or("kvnode").into();
    setup.node_args = args.text(NODE_ARGS).unwrap_or("").trim().into();
    setup.via_b = args.text(remote_flags::VIA_B).unwrap_or("").trim().into();
    *node = launcher(args)?;
    node.host_b = remote_flags::host(args)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_and_the_refusal_name_every_fault() {
        let refusal = "nonsense".parse::<Fault>().unwrap_err();
        for text in [&format!("{FAULT:?}"), refusal] {
            let words: Vec<_> = text.split([' ', ',', ':', ';', '"']).collect();
            for fault in Fault::KINDS.into_iter().filter(|it| it.name() != "command") {
                assert!(words.contains(&fault.name()), "{fault} is not in: {text}");
            }
        }
    }
}
