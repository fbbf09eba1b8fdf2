//! Why the latest samples of each cell were late: `latest.csv`, and a table.

use super::columns;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, row};
use fdlab_model::hold_up::LateCause;
use fdlab_model::setup::RunStart;
use kvnode_support::cli::Result;
use serde_json::Value;

/// Of each cell.
const EXPLAINED: usize = 20;
const CAUSES: [(LateCause, &str); 5] = [
    (LateCause::Waited, "Waited for a core"),
    (LateCause::Throttled, "Throttled"),
    (LateCause::Host, "Host took the core"),
    (LateCause::Timer, "Own timer"),
    (LateCause::Unknown, "Unknown"),
];

/// One sample.
pub(crate) struct LateSample<'a> {
    pub start: &'a RunStart,
    pub late_us: f64,
    /// When it should have come, on `CLOCK_MONOTONIC`.
    pub due_us: u64,
    pub pid: u32,
    pub cause: LateCause,
    /// For the columns of the study's own.
    pub more: Vec<TableValue>,
}

/// Takes each cell's name and samples. Returns the rows of `latest.csv` for programs.
pub(crate) fn write(
    mut cells: Vec<(String, Vec<LateSample>)>,
    more_columns: &[&str],
    page: &mut ReportPage,
    out: &OutDir,
) -> Result<Value> {
    cells.retain(|(_, samples)| !samples.is_empty());
    for (_, samples) in &mut cells {
        samples.sort_by(|a, b| b.late_us.total_cmp(&a.late_us));
        samples.truncate(EXPLAINED);
    }
    let counts = |(name, samples): &(String, Vec<LateSample>)| {
        let count = |cause| samples.iter().filter(|sample| sample.cause == cause).count().into();
        [name.into()].into_iter().chain(CAUSES.map(|(cause, _)| count(cause))).collect()
    };
    if !cells.is_empty() {
        let headers = [&["Cell"][..], &CAUSES.map(|(_, heading)| heading)].concat();
        page.heading(format!("Why the {EXPLAINED} latest samples of each cell were late"));
        page.table("causes", DataTable::new(&headers, cells.iter().map(counts)));
        page.aside("The causes come from the kernel's counters. latest.csv has each sample's time and process.");
    }
    let row_of = |it: &LateSample| {
        let own = row![it.late_us, it.cause.name(), it.due_us, u64::from(it.pid)];
        [own, it.more.clone(), columns::values([it.start].into_iter())].concat()
    };
    let headers =
        [&["late_us", "cause", "due_mono_us", "pid"], more_columns, &columns::COLUMNS].concat();
    let table = DataTable::new(&headers, cells.iter().flat_map(|(_, samples)| samples).map(row_of));
    out.write("latest.csv", &table.csv())?;
    Ok(table.json())
}
