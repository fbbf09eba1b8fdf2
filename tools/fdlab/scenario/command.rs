//! `fdlab scenario`.

use super::rehearsal::{Demands, rehearse};
use super::results::ScenarioResults;
use super::sampler::{SETTING_PREFIX, ScenarioSampler, fault_at};
use crate::render::output::REPORT_GROUP;
use crate::study::Preset;
use crate::study::axes::{self, SharedAxes, VARIANT};
use crate::study::course::{self, Design};
use crate::study::flags::{self, DELAY_MS, JITTER_MS, LOSS_RATE};
use crate::study::plan::Axis;
use fdlab_model::fault::Fault;
use fdlab_rig::network;
use fdlab_rig::scenario::conditions::Conditions;
use fdlab_rig::scenario::file::{self, Scenario};
use fdlab_rig::scenario::settings::{SET, SettingGrid};
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Args, Command, Flag, Result, flag, switch, usage};
use kvnode_support::terminal::print;
use kvnode_values::timing::INTERVALS_MS;
use serde_json::json;
use std::path::Path;

const MAX_TRIALS: usize = 100_000;

const TRIALS: Flag =
    flag("trials", "N", "10", "Trials of each fault and setting, spread over the cycle");
const FAULT: Flag = flag(
    "fault",
    "LIST",
    "kill",
    "Any of kill, stop, pause:MS, partition, one_way_in, one_way_out, outage:MS, loss:P, command, command:MS and none",
);
const VICTIMS: Flag = flag("victims", "N", "1", "Processes that the fault hits together");
const OBSERVE_MS: Flag = flag("observe_ms", "MS", "10000", "How long loss:P and none go on");
const JOBS: Flag = flag("jobs", "N", "1", "Trials at once");
const OUT: Flag = flag("out", "DIR", "", "Folder for runs and report [default: results-NAME]");
const PRINT: Flag = switch("print", "Print a built-in scenario, as a start for your own");

pub static COMMAND: Command = Command {
    name: "fdlab scenario",
    operands: "NAME|FILE",
    about: "Times how soon any system notices a fault, as a JSON file describes it.\n\
            Built in: serf, etcd, redis-sentinel, keepalived, frr-bfd, haproxy and kvnode. Run it again to resume.\n\
            A --variant takes the place of the victim's program, in every process that runs it.",
    groups: &[
        ("Scenario", &[SET, TRIALS, JOBS, OUT, PRINT]),
        ("Fault", &[FAULT, VICTIMS, OBSERVE_MS]),
        ("Network", &[DELAY_MS, JITTER_MS, LOSS_RATE]),
        ("Setups", axes::GROUP),
        ("Study", axes::STUDY_GROUP),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab scenario etcd --fault kill,partition --set election_timeout_ms=500,1000",
};

pub(crate) static PRESET: Preset = Preset {
    command: &COMMAND,
    run,
    manifest: "scenario-run.json",
    title: "Scenario",
    run_noun: "trial",
    amount_flag: TRIALS.name,
    run_size: |_| 1,
    run_stem: |_, number, point| format!("{}_{}", fault_at(point).name(), number + 1),
    read: |sources, notes| Box::new(ScenarioResults::read(sources, notes)),
};

pub fn run(args: &Args) -> Result<()> {
    let [given] = &args.operands[..] else {
        return usage("name one scenario, such as etcd, or its file; see fdlab scenario --help");
    };
    let scenario = Scenario::read(given)?;
    if args.on(PRINT)? {
        return match file::built_in_text(given) {
            Some(text) => {
                print(text.trim_end());
                Ok(())
            }
            None => usage(format!("{PRINT} is for a built-in scenario, and {given} is a file")),
        };
    }
    let jobs = args.number(JOBS, 1..=64)?;
    let name = Path::new(given).file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let (grid, faults) = (SettingGrid::read(args, &scenario)?, faults(args)?);
    let amount = args.number(TRIALS, 1..=MAX_TRIALS)?;
    if grid.count().saturating_mul(faults.len() * amount) > MAX_TRIALS {
        return usage(format!("{SET}, {FAULT} and {TRIALS} make more than {MAX_TRIALS} trials"));
    }
    let conditions = conditions(args)?;
    let needs_network = faults.iter().any(|&fault| conditions.need_a_network(&scenario, fault));
    let demands = Demands {
        has_variants: args.has(VARIANT),
        victims: conditions.victims,
        needs_network,
        needs_own_fault: faults.iter().any(|fault| matches!(fault, Fault::Command(_))),
    };
    let program = rehearse(&scenario, &grid, given, demands)?;
    if needs_network {
        network::prepare()?;
    }
    let mut fixed = json!({ "name": name, "scenario": scenario, "program": program });
    if conditions != Conditions::default() {
        fixed["conditions"] = json!(conditions);
    }
    let settings =
        grid.0.iter().map(|(key, values)| Axis::new(&format!("{SETTING_PREFIX}{key}"), values));
    let mut base = Subject::default();
    base.setup.implementation.clone_from(&name);
    let design = Design {
        shared: SharedAxes::read(args, base, &[])?,
        points: [Axis::new(FAULT.name, faults)].into_iter().chain(settings).collect(),
        amount,
        settings: fixed,
        out: args.optional(OUT)?.unwrap_or(format!("results-{name}").into()),
        jobs,
        stagger: 0,
        warnings: vec![],
    };
    course::run(
        &PRESET,
        args,
        design,
        ScenarioSampler { scenario, conditions, is_proven: false.into() },
    )
}

fn conditions(args: &Args) -> Result<Conditions> {
    let link = flags::switch_link(args)?;
    let (victims, observe_ms) =
        (args.number(VICTIMS, 1..=255)?, args.number(OBSERVE_MS, INTERVALS_MS)?);
    Ok(Conditions { link, victims, observe_ms })
}

fn faults(args: &Args) -> Result<Vec<Fault>> {
    let mut all = Vec::new();
    for word in args.text(FAULT).unwrap_or_default().split(',') {
        match word.trim().parse() {
            Ok(Fault::PauseObserver(_)) => return usage(format!("{FAULT} {word} is for a pair")),
            Ok(fault) if all.contains(&fault) => {}
            Ok(fault) => all.push(fault),
            Err(why) => return usage(format!("{FAULT} '{word}': {why}")),
        }
    }
    Ok(all)
}
