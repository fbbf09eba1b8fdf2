//! What it costs in detection time to survive a passing fault, as a setting rises.

use super::cells::ScenarioCell;
use crate::render::chart::{Chart, Series, linear};
use crate::render::page::ReportPage;
use fdlab_model::number::{counted, duration};
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::settings::{SettingGrid, as_number};
use std::collections::BTreeMap;

/// One value of the swept setting, under one passing fault.
struct Step<'a> {
    value: f64,
    passing: &'a ScenarioCell<'a>,
    /// The first lasting fault with the same setup and settings.
    lasting: Option<&'a ScenarioCell<'a>>,
}

impl Step<'_> {
    fn detection_ms(&self) -> Option<f64> {
        self.lasting?.times_ms(TrialResult::all_ms).median()
    }

    fn false_percent(&self) -> f64 {
        let counts = self.passing.counts();
        100.0 * counts.false_positive as f64 / counts.valid() as f64
    }
}

/// Adds nothing unless a setting with numbers is swept under a passing fault.
pub(super) fn write(grid: &SettingGrid, cells: &[ScenarioCell], page: &mut ReportPage) {
    let Some(key) = grid.swept_number() else { return };
    let mut all: BTreeMap<String, Vec<Step>> = BTreeMap::new();
    for passing in cells.iter().filter(|cell| !cell.trials[0].fault.lasts()) {
        let settings = &passing.trials[0].settings;
        let Some(text) = settings.get(key).filter(|_| passing.counts().valid() > 0) else {
            continue;
        };
        let lasting = cells.iter().find(|cell| {
            let first = &cell.trials[0];
            first.fault.lasts()
                && first.settings == *settings
                && std::ptr::eq(cell.setup, passing.setup)
        });
        let name = passing.name_without(key);
        all.entry(name).or_default().extend(as_number(text).map(|value| Step {
            value,
            passing,
            lasting,
        }));
    }
    let (mut series, mut values) = (Vec::new(), Vec::new());
    for (name, mut steps) in all {
        steps.sort_by(|a, b| a.value.total_cmp(&b.value));
        page.finding(finding(&name, key, &steps));
        values.extend(steps.iter().filter(|it| it.detection_ms().is_some()).map(|it| it.value));
        let points = steps.iter().filter_map(|it| Some((it.detection_ms()?, it.false_percent())));
        let points: Vec<_> = points.collect();
        series.extend((!points.is_empty()).then(|| Series::joined(name, points)));
    }
    if !series.is_empty() {
        values.sort_by(f64::total_cmp);
        values.dedup();
        let values: Vec<_> = values.iter().map(f64::to_string).collect();
        let chart = Chart {
            title: "False deaths against detection time",
            subtitle: &format!("Along each line, {key} is {}", values.join(", ")),
            x: linear("Median time until all know of the lasting fault (ms)"),
            y: linear("Passing faults taken for a death (%)"),
            series,
            model: "",
            notes: &[],
        };
        page.plot("trade_off", chart.figure());
    }
}

fn finding(name: &str, key: &str, steps: &[Step]) -> String {
    let Some(lowest) = steps.iter().find(|step| step.false_percent() == 0.0) else {
        return format!("No {key} survived every trial of {name}.");
    };
    let cost = lowest.lasting.zip(lowest.detection_ms()).map(|(lasting, ms)| {
        let against = steps[0].detection_ms().filter(|_| steps[0].value < lowest.value);
        let against =
            against.map(|ms| format!(", against {} with {}", duration(ms), steps[0].value));
        let fault = lasting.trials[0].fault;
        format!(
            " With it, all know of {fault} after {}{}.",
            duration(ms),
            against.unwrap_or_default()
        )
    });
    format!(
        "The lowest {key} that survived {name} in each of {} is {}.{}",
        counted(lowest.passing.counts().valid(), "trial"),
        lowest.value,
        cost.unwrap_or_default()
    )
}
