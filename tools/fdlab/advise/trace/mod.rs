//! Traces that other programs wrote. Each format yields a `Trace` of replies, and `heartbeats` turns
//! that into a `Recording`.

mod date;
pub(crate) mod flags;
mod heartbeats;
mod irtt;
mod numbering;
mod peers;
mod ping;
mod reply;
mod table;

use super::recording::Recording;
use crate::model::record::LogRecord;
use crate::model::text_file;
use flags::TraceHints;
use kvnode::internal::base::cli::{Context, Result};
use std::path::Path;
use table::shape::TableShape;

/// A trace as heartbeats, and one line on how it was understood.
pub(crate) struct UnderstoodTrace {
    pub recording: Recording,
    pub reading: String,
    pub peer: Option<String>,
}

/// `None` if the file is no trace, as a detector's log is not.
pub(crate) fn read(
    path: &Path,
    hints: &TraceHints,
    notes: &mut Vec<String>,
) -> Result<Option<UnderstoodTrace>> {
    let head = text_file::head(path).context(format!("cannot read {}", path.display()))?;
    let is_event = |line: &String| LogRecord::parse(line).is_ok_and(|it| !it.event.0.is_empty());
    let mut is_table = false;
    let trace = if head.iter().any(is_event) {
        None
    } else if irtt::is_its_json(&head) {
        Some(irtt::read(path, hints)?)
    } else if head.iter().any(|line| ping::is_its_line(line)) {
        Some(ping::read(path, hints, notes)?)
    } else if let Some(shape) = TableShape::of(&head) {
        is_table = true;
        Some(table::read(path, &shape, hints, notes)?)
    } else {
        None
    };
    if let Some(flag) = hints.table_flag.filter(|_| !is_table) {
        notes.push(format!("{} is no table, so {flag} does nothing there", path.display()));
    }
    trace.map(|trace| heartbeats::understand(trace, path, hints, notes)).transpose()
}
