//! The rows of `trials.csv`.

use crate::render::table::{DataTable, row};
use crate::study::columns;
use fdlab_model::judge::trial::Trial;
use kvnode_values::cause::Cause;

/// A trial, with the text of its `setup` column.
pub(crate) struct LabelledTrial<'a> {
    pub trial: &'a Trial,
    pub setup: &'a str,
}

pub(crate) fn trial_table<'a>(trials: impl IntoIterator<Item = LabelledTrial<'a>>) -> DataTable {
    let headers = [
        "run_id",
        "hb_interval_ms",
        "hb_timeout_ms",
        "outcome",
        "detection_latency_ms",
        "kill_phase",
        "detection_latency_us",
        "model_ms",
        "overshoot_us",
        "wake_late_us",
        "mean_period_ms",
        "reason",
        "setup",
        "folder",
        "cause",
        "clock_offset_ms",
        "clock_error_us",
    ];
    let row = |LabelledTrial { trial, setup }| {
        let latency = trial.latency;
        let remote = trial.evidence.injector.remote();
        let own = row![
            &trial.run_id,
            trial.timing.map(|timing| timing.interval_ms),
            trial.timing.map(|timing| timing.timeout_ms),
            trial.outcome.name(),
            latency.map(|latency| latency.wall_ms),
            trial.phase(),
            latency.and_then(|latency| latency.mono_us),
            trial.model_ms(),
            trial.overshoot_us(),
            trial.wake_late_us(),
            trial.evidence.detector.mean_period_ms(),
            trial.reason.as_deref(),
            setup,
            trial.folder.display().to_string(),
            trial.cause().0.map(Cause::name),
            remote.map(|remote| remote.clock_offset_ms),
            remote.map(|remote| remote.clock_error_us),
        ];
        [own, columns::values([&trial.evidence.injector.start].into_iter())].concat()
    };
    DataTable::new(&[&headers[..], &columns::COLUMNS].concat(), trials.into_iter().map(row))
}
