//! A setup without its variant: the conditions under which variants are compared.

use super::columns::hogs;
use fdlab_model::setup::{Setup, join};
use fdlab_rig::interference::Interference;
use std::fmt;

/// Shares of a core from which other work, or the host, can decide a p99.
const OTHERS_LIMIT_PERCENT: f64 = 15.0;
const STOLEN_LIMIT_PERCENT: f64 = 1.0;

/// What a variant is measured under.
#[derive(Clone, PartialEq)]
pub(crate) struct Surroundings {
    /// With no variant.
    pub setup: Setup,
    /// Such as the timing, where a report has several.
    pub settings: Option<String>,
}

impl Surroundings {
    pub(crate) fn of(setup: &Setup) -> Self {
        let setup =
            Setup { variant: String::new(), implementation: String::new(), ..setup.clone() };
        Self { setup, settings: None }
    }

    pub(crate) fn without_label(&self) -> Self {
        Self { setup: Setup { label: String::new(), ..self.setup.clone() }, ..self.clone() }
    }

    /// Whatever else had the cores during these blocks, if it was enough to matter.
    pub(crate) fn warnings(&self, blocks: impl Iterator<Item = Interference>) -> Vec<String> {
        let total = blocks.fold(Interference::default(), Interference::plus);
        let mut all = Vec::new();
        if total.others_percent() > OTHERS_LIMIT_PERCENT && self.setup.disturb.is_empty() {
            all.push(format!(
            "with {self}, other programs used {:.0}% of a core, so the load was more than stated",
            total.others_percent()
        ));
        }
        if total.stolen_percent() > STOLEN_LIMIT_PERCENT {
            all.push(format!(
                "with {self}, the host kept {:.1}% of a core from this virtual machine, which adds \
             to every variant's tail",
                total.stolen_percent()
            ));
        }
        all
    }

    /// Short, for a table.
    pub(crate) fn label(&self) -> String {
        let Setup { wrap, sched, load, .. } = &self.setup;
        join([Some(wrap.clone()), Some(sched.name().into()), Some(hogs(*load)), Some(self.rest())])
    }

    pub(crate) fn rest(&self) -> String {
        let with = |words: &str, text: &str| (!text.is_empty()).then(|| format!("{words} {text}"));
        join([
            with("beside", self.setup.disturbance_name()),
            with("run with", &self.setup.inherited),
            self.setup.describe_quota(),
            with("label", &self.setup.label),
            self.settings.clone(),
        ])
    }
}

/// As it follows "with" in a sentence.
impl fmt::Display for Surroundings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let class = match self.setup.wrappers() {
            none if none.is_empty() => "in the normal class".into(),
            wrappers => format!("under {wrappers}"),
        };
        f.write_str(&join([hogs(self.setup.load), class, self.rest()].map(Some)))
    }
}
