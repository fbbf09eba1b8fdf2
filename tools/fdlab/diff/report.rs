//! What a diff found, in sentences and in tables.

use super::change::{Change, Unit};
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, figures, row};
use fdlab_model::estimate::Difference;
use fdlab_model::number::{counted, decimals, duration, interval_with, readable};

/// The changes, and the rise in percent past which a significant one is a regression.
pub(super) struct DiffReport<'a> {
    pub changes: &'a [Change],
    pub threshold_percent: f64,
}

fn shown(value: f64, unit: Unit) -> String {
    match unit {
        _ if value.is_infinite() => "lost".into(),
        Unit::Milliseconds => duration(value),
        Unit::Microseconds => duration(value / 1000.0),
        Unit::Percent => format!("{}%", readable(value)),
    }
}

fn signed(percent: f64) -> String {
    let text = decimals(percent, usize::from(percent.abs() < 100.0));
    if text == "0" || percent < 0.0 { text } else { format!("+{text}") }
}

impl DiffReport<'_> {
    pub(super) fn regressions(&self) -> impl Iterator<Item = &Change> {
        self.changes.iter().filter(|change| change.is_regression(self.threshold_percent))
    }

    fn finding_of(&self, change: &Change) -> &'static str {
        match change.difference {
            _ if change.is_regression(self.threshold_percent) => "regression",
            Difference::Higher => "worse, within the threshold",
            Difference::Lower => "better",
            Difference::NotSignificant | Difference::TooFewSamples => change.difference.name(),
        }
    }

    /// `diff.csv`.
    pub(super) fn table(&self) -> DataTable {
        let row = |change: &Change| {
            let Change { cell, measure, unit, old, new, percent, .. } = change;
            row![
                cell,
                measure,
                unit.name(),
                *old,
                *new,
                percent.map(|percent| percent.value),
                percent.and_then(|percent| percent.low),
                percent.and_then(|percent| percent.high),
                self.finding_of(change),
            ]
        };
        let headers = [
            "cell",
            "measure",
            "unit",
            "old",
            "new",
            "change_percent",
            "low_95",
            "high_95",
            "finding",
        ];
        DataTable::new(&headers, self.changes.iter().map(row))
    }

    fn count(&self, difference: Difference) -> usize {
        self.changes.iter().filter(|change| change.difference == difference).count()
    }

    pub(super) fn add_to(&self, page: &mut ReportPage) {
        page.finding(self.finding());
        let untested = self.count(Difference::TooFewSamples);
        if untested > 0 {
            page.warning(format!(
                "{untested} of {} cannot be tested, so a regression there would pass; take more trials or samples",
                counted(self.changes.len(), "figure")
            ));
        }
        let row = |change: &Change| {
            let Change { cell, measure, unit, old, new, percent, .. } = change;
            let suffix = if *unit == Unit::Percent { " points" } else { "%" };
            let interval = |estimate| interval_with(estimate, |end| signed(end) + "%");
            row![
                cell,
                measure,
                figures(shown(*old, *unit)),
                figures(shown(*new, *unit)),
                figures(percent.map(|percent| signed(percent.value) + suffix)),
                figures(percent.and_then(interval)),
                self.finding_of(change),
            ]
        };
        let headings = ["Cell", "Measure", "Old", "New", "Change", "95% interval", "Finding"];
        page.table("changes", DataTable::new(&headings, self.changes.iter().map(row)));
        page.aside(
            "Each interval stands alone, but the findings share one risk: a rerun is called different \
             anywhere in at most one report in twenty. Wrong outcomes are false deaths, missed faults and \
             early verdicts.",
        );
        if self.changes.iter().any(|change| change.unit == Unit::Microseconds) {
            page.text(
                "Microseconds also change with the state of the machine between two runs. To be sure that \
                 the program is the cause, run both builds as variants of one compare or jitter.",
            );
        }
    }

    fn finding(&self) -> String {
        let threshold = readable(self.threshold_percent);
        let all = counted(self.changes.len(), "figure");
        let size = |change: &Change| change.percent.map_or(f64::INFINITY, |percent| percent.value);
        if let Some(worst) = self.regressions().max_by(|a, b| size(a).total_cmp(&size(b))) {
            return format!(
                "{} of {all} got worse by more than {threshold}%. The worst is the {} ({}): from {} to {}.",
                self.regressions().count(),
                worst.measure,
                worst.cell,
                shown(worst.old, worst.unit),
                shown(worst.new, worst.unit)
            );
        }
        if self.count(Difference::TooFewSamples) == self.changes.len() && !self.changes.is_empty() {
            return "There are too few trials to tell whether anything changed.".into();
        }
        let tested = counted(self.changes.len() - self.count(Difference::TooFewSamples), "figure");
        let changed = match [Difference::Lower, Difference::Higher].map(|kind| self.count(kind)) {
            _ if self.changes.is_empty() => {
                return "No cell has a wrong outcome, and none has a latency in both results."
                    .into();
            }
            [0, 0] => "Nothing changed significantly.".into(),
            [better, 0] => format!("{better} got better."),
            [0, worse] => format!("{worse} got worse, by no more than {threshold}%."),
            [better, worse] => {
                format!("{better} got better, and {worse} got worse by no more than {threshold}%.")
            }
        };
        format!("No regression was found in the {tested} tested. {changed}")
    }
}
