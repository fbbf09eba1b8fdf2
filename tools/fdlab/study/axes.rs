//! The axes that every study has, from their flags to the setups that they make.

use super::flags::{self, SEED, WRAP};
use super::plan::{Axis, Coordinates, SHARD};
use fdlab_model::sched_class::SchedClass;
use fdlab_model::setup::Setup;
use fdlab_rig::floor;
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::{program, words};
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Args, Flag, Result, flag, usage};
use kvnode_support::os::cgroup::Cgroups;
use kvnode_support::os::sched;
use std::collections::BTreeMap;
use std::ffi::OsString;

pub(crate) const VARIANT: Flag = flag(
    "variant",
    "NAME=COMMAND",
    "",
    "An implementation; repeat it. The command 'builtin' is our node",
);
pub(crate) const SCHED: Flag =
    flag("sched", "LIST", "normal", "Classes: normal, nice (-10) and fifo (chrt -f 50)");
pub(crate) const LOAD: Flag = flag("load", "LIST", "0", "Numbers of CPU hogs, at normal priority");
pub(crate) const DISTURB: Flag = flag(
    "disturb",
    "NAME=COMMAND",
    "",
    "A load of your own, such as stress-ng; repeat it. Add 'none' to measure without one too",
);
pub(crate) const LABEL: Flag = flag(
    "label",
    "TEXT",
    "",
    "A name for these runs; those with another are never pooled with them",
);

pub(crate) const GROUP: &[Flag] = &[VARIANT, SCHED, LOAD, DISTURB, WRAP];
pub(crate) const STUDY_GROUP: &[Flag] = &[LABEL, SHARD, SEED];
pub(super) const NO_DISTURBANCE: &str = "none";

/// A command under a name of the user's choice.
struct NamedCommand {
    /// `NAME=COMMAND`, as it was given.
    given: String,
    name: String,
    words: Vec<String>,
}

fn named_commands<'a>(
    flag: Flag,
    values: impl Iterator<Item = &'a str>,
) -> Result<Vec<NamedCommand>> {
    let mut all: Vec<NamedCommand> = Vec::new();
    for given in values {
        let Some((name, command)) =
            given.split_once('=').filter(|(name, _)| (1..=64).contains(&name.len()))
        else {
            return usage(format!(
                "{flag} '{given}': expected NAME=COMMAND, with a name of 1 to 64 bytes"
            ));
        };
        if all.iter().any(|earlier| earlier.name == name) {
            return usage(format!("{flag}: the name '{name}' is used twice"));
        }
        let words = words::split(command).or_else(|why| usage(format!("{flag} {name}: {why}")))?;
        all.push(NamedCommand { given: given.into(), name: name.into(), words });
    }
    Ok(all)
}

/// A program that was found, and may be run.
fn launcher_of(flag: Flag, words: &[String]) -> Result<Launcher> {
    let program: Vec<OsString> = words.iter().map(Into::into).collect();
    flags::runnable(flag, &program).map(|()| Launcher { program, ..Default::default() })
}

/// The setups that a command asks for.
pub(crate) struct SharedAxes {
    /// What all of them share, and without variants the program too.
    pub base: Subject,
    variants: Vec<(NamedCommand, Launcher)>,
    classes: Vec<SchedClass>,
    loads: Vec<u64>,
    disturbances: Vec<String>,
}

impl SharedAxes {
    /// `usual_variants` stand in if the user names none.
    pub(crate) fn read(args: &Args, mut base: Subject, usual_variants: &[&str]) -> Result<Self> {
        let given =
            args.all(VARIANT).chain(usual_variants.iter().copied().filter(|_| !args.has(VARIANT)));
        let mut variants = Vec::new();
        for variant in named_commands(VARIANT, given)? {
            let launcher = match variant.words.split_first() {
                Some((first, extra)) if first == "builtin" => {
                    flags::builtin(VARIANT, extra.to_vec())?.standalone()
                }
                _ => launcher_of(VARIANT, &variant.words)?,
            };
            variants.push((variant, launcher));
        }
        let is_none = |given: &&str| *given == NO_DISTURBANCE;
        let named = named_commands(DISTURB, args.all(DISTURB).filter(|given| !is_none(given)))?;
        named.iter().try_for_each(|it| launcher_of(DISTURB, &it.words).map(drop))?;
        let has_none = named.is_empty() || args.all(DISTURB).any(|given| is_none(&given));
        let none = has_none.then(|| NO_DISTURBANCE.to_owned());

        // Each command lists these two with defaults of its own.
        let names: Vec<_> =
            args.text(args.listed(SCHED)).unwrap_or_default().split(',').map(str::trim).collect();
        if let Some(word) = names.iter().find(|word| SchedClass::named(word).is_none()) {
            let known = SchedClass::ALL.map(SchedClass::name).join(", ");
            return usage(format!("{SCHED} '{word}': expected one of {known}"));
        }
        if args.has(SCHED) || names.len() > 1 {
            // Nodes must not inherit a class that fdlab was started in. If one stays, it is recorded.
            let _ = sched::become_ordinary();
        }
        base.launcher.wrap = flags::wrap(args)?;
        base.setup.wrap = flags::wrap_text(args);
        base.setup.inherited = flags::inherited();
        base.setup.cpu_quota = Cgroups::own().cpu_quota();
        base.setup.label = args.text(LABEL).unwrap_or_default().trim().into();
        Ok(Self {
            base,
            variants,
            classes: SchedClass::ALL.into_iter().filter(|it| names.contains(&it.name())).collect(),
            loads: args.numbers(args.listed(LOAD), 0..=1024)?,
            disturbances: none.into_iter().chain(named.into_iter().map(|it| it.given)).collect(),
        })
    }

    /// Those that are most often compared with each other come last, and so lie side by side.
    pub(super) fn axes(&self) -> Vec<Axis> {
        let variants = self.variants.iter().map(|(variant, _)| &*variant.given);
        vec![
            Axis::new(DISTURB.name, &self.disturbances),
            Axis::new(LOAD.name, &self.loads),
            Axis::new(SCHED.name, self.classes.iter().map(|class| class.name())),
            Axis::new(VARIANT.name, variants.chain(self.variants.is_empty().then_some(""))),
        ]
    }

    pub(crate) fn has_variant(&self, name: &str) -> bool {
        self.variants.iter().any(|(variant, _)| variant.name == name)
    }

    /// So that a variant that has changed is not mixed in.
    pub(super) fn programs(&self) -> BTreeMap<String, String> {
        let entry = |(variant, launcher): &(NamedCommand, Launcher)| {
            let build = program::build(&launcher.program, &[]);
            (variant.name.clone(), format!("{} {build}", variant.given))
        };
        self.variants.iter().map(entry).collect()
    }

    pub(super) fn subject(&self, number: usize, coordinates: &Coordinates) -> Subject {
        let mut subject = Subject { number, ..self.base.clone() };
        let Subject { launcher, setup, .. } = &mut subject;
        set_coordinates(setup, coordinates);
        if let Some((_, own)) = self.variants.iter().find(|(it, _)| it.name == setup.variant) {
            launcher.program.clone_from(&own.program);
            launcher.is_standalone = own.is_standalone;
            launcher.extra.splice(..0, own.extra.clone());
        }
        launcher.wrap.extend(setup.sched.wrap());
        subject
    }

    /// The classes that this user cannot run a node in, and why.
    pub(super) fn unavailable_classes(&self) -> Vec<(SchedClass, String)> {
        let refusal = |&class: &SchedClass| {
            Some((class, floor::measure_under(&class.wrap(), 1, 100).err()?.to_string()))
        };
        self.classes
            .iter()
            .filter(|&&class| class != SchedClass::Normal)
            .filter_map(refusal)
            .collect()
    }

    /// For a report that gives the nodes' memory.
    pub(crate) fn memory_warning(&self) -> Option<String> {
        self.variants.iter().any(|(_, launcher)| launcher.is_own()).then(|| {
            "the built-in node ran inside fdlab, so its memory includes fdlab's code. Build kvnode beside \
             fdlab, with cargo build --release, or name it in --variant"
                .into()
        })
    }
}

pub(crate) fn set_coordinates(setup: &mut Setup, coordinates: &Coordinates) {
    let value = |flag: Flag| coordinates.get(flag.name).map_or("", String::as_str);
    if let Some((name, command)) = value(VARIANT).split_once('=') {
        setup.variant = name.into();
        setup.implementation = format!("{name}: {command}");
    }
    setup.sched = SchedClass::named(value(SCHED)).unwrap_or_default();
    setup.load = value(LOAD).parse().unwrap_or(0);
    setup.disturb = Some(value(DISTURB)).filter(|it| *it != NO_DISTURBANCE).unwrap_or("").into();
}
