//! How setups are told apart: in columns for programs, and by short names for people.

use crate::render::table::{TableValue, row};
use fdlab_model::sched_class::SchedClass;
use fdlab_model::setup::{RunStart, Setup, join};
use std::collections::BTreeSet;

/// They end every table of runs or of cells.
pub(crate) const COLUMNS: [&str; 6] = ["variant", "sched", "load", "disturb", "label", "host"];

/// For runs that share a setup.
pub(crate) fn values<'a>(starts: impl Iterator<Item = &'a RunStart> + Clone) -> Vec<TableValue> {
    let setup = starts.clone().find_map(|start| start.setup.as_ref());
    let hosts: BTreeSet<_> = starts.filter_map(|start| start.host.as_deref()).collect();
    let text = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    // What a wrapper or fdlab's own class made of the normal one is not known here.
    let is_known = |it: &&Setup| {
        it.sched != SchedClass::Normal || (it.wrap.is_empty() && !is_class(&it.inherited))
    };
    row![
        setup.and_then(|setup| text(setup.variant_name())),
        setup.filter(is_known).map(|setup| setup.sched.name()),
        setup.map(|setup| setup.load),
        setup.and_then(|setup| text(setup.disturbance_name())),
        setup.and_then(|setup| text(&setup.label)),
        text(&Vec::from_iter(hosts).join(" ")),
    ]
}

/// Whether what was inherited is more than a set of CPUs.
fn is_class(inherited: &str) -> bool {
    inherited.contains(':') || inherited.contains("nice")
}

pub(crate) fn hogs(load: u64) -> String {
    match load {
        0 => "no load".into(),
        1 => "1 hog".into(),
        many => format!("{many} hogs"),
    }
}

/// What may set a setup apart, the shortest way to say it first. The usual has a word too.
pub(crate) fn facts(setup: &Setup) -> Vec<String> {
    let or = |text: &str, usual: &str| if text.is_empty() { usual.into() } else { text.to_owned() };
    let class = Some(setup.sched.name().into()).filter(|_| setup.sched != SchedClass::Normal);
    let link = Setup { link: setup.link, ..Default::default() };
    vec![
        or(&setup.label, "no label"),
        setup.variant_name().into(),
        or(&join([Some(setup.inherited.clone()), Some(setup.wrap.clone()), class]), "normal"),
        hogs(setup.load),
        or(setup.disturbance_name(), "undisturbed"),
        setup.describe_quota().unwrap_or("no quota".into()),
        setup.fault.to_string(),
        or(&setup.node_args, "no flags"),
        or(&link.describe(), "direct link"),
        or(&setup.via_b, "one host"),
        setup.describe(),
    ]
}

/// Names each of several lists of facts by just those that it takes to tell them apart.
pub(crate) fn short_names(all: &[Vec<String>]) -> Vec<String> {
    let mut chosen: Vec<Vec<&str>> = vec![vec![]; all.len()];
    let distinct = |names: &[Vec<&str>]| BTreeSet::from_iter(names).len();
    for place in 0..all.iter().map(Vec::len).max().unwrap_or(0) {
        let mut longer = chosen.clone();
        longer
            .iter_mut()
            .zip(all)
            .for_each(|(name, facts)| name.push(facts.get(place).map_or("", String::as_str)));
        if distinct(&longer) > distinct(&chosen) {
            chosen = longer;
        }
    }
    let name = |mut facts: Vec<&str>| {
        facts.retain(|fact| !fact.is_empty());
        match facts[..] {
            [] => "usual settings".into(),
            [only] => only.into(),
            [first, ref rest @ ..] => format!("{first} ({})", rest.join(", ")),
        }
    };
    chosen.into_iter().map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_what_differs_and_nothing_else() {
        let names = |setups: &[Setup]| short_names(&setups.iter().map(facts).collect::<Vec<_>>());
        let plain = Setup::default();
        let niced = Setup { wrap: "nice -n 10".into(), ..Default::default() };
        assert_eq!(names(&[plain.clone(), niced]), ["normal", "nice -n 10"]);
        let fifo = Setup { sched: SchedClass::Fifo, ..Default::default() };
        let loaded = Setup { load: 4, ..fifo.clone() };
        assert_eq!(
            names(&[plain, fifo, loaded]),
            ["normal (no load)", "fifo (no load)", "fifo (4 hogs)"]
        );
    }
}
