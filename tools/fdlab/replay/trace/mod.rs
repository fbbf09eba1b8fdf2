//! Traces that other programs wrote. Each format yields a `Trace` of replies, and `heartbeats` turns
//! those into a `Recording`.
//!
//! One rule holds throughout: a silence counts as a gap, unless the file proves that the recorder was
//! not sending.

mod atlas;
mod date;
pub mod flags;
mod flent;
pub mod heartbeats;
mod irtt;
mod mtr;
mod numbering;
mod pace;
mod peers;
mod ping;
mod reply;
mod stamp;
mod table;
mod timeline;

use date::DateReader;
use fdlab_model::record::LogRecord;
use fdlab_model::text_file::TextFile;
use flags::TraceHints;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_values::text::clip;
pub use reply::Trace;
use std::path::Path;
use table::shape::TableShape;

/// `None` if the file is a detector's log.
pub fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Option<Trace>> {
    let name = path.display();
    let head =
        TextFile::open(path).and_then(TextFile::head).context(format!("cannot read {name}"))?;
    let Some(first) = head.first() else { return failed(format!("{name} is empty")) };
    let is_event = |line: &String| LogRecord::parse(line).is_ok_and(|it| !it.event.0.is_empty());
    let has_key = |key: &str| {
        let quoted = format!("\"{key}\"");
        first.starts_with(['{', '[']) && head.iter().any(|line| line.contains(&quoted))
    };
    let mut dates = DateReader::default();
    let words: Vec<_> = head.iter().map(|line| stamp::split(line, &mut dates).1).collect();
    let has_line = |is_such: fn(&str) -> bool| words.iter().any(|line| is_such(line));

    let trace = if head.iter().any(is_event) {
        None
    } else if has_key("metadata")
        && ["raw_values", "STEP_SIZE", "FLENT_VERSION"].into_iter().any(has_key)
    {
        Some(flent::read(path, hints)?)
    } else if has_key("irtt") || has_key("round_trips") {
        Some(irtt::read(path, hints)?)
    } else if has_key("prb_id") {
        Some(atlas::read(path, first.starts_with('['), hints, notes)?)
    } else if has_line(ping::fping::is_its_line) {
        Some(ping::fping::read(path, hints, notes)?)
    } else if has_line(ping::unix::is_its_line) {
        Some(ping::unix::read(path, hints, notes)?)
    } else if has_line(ping::windows::is_its_line) {
        Some(ping::windows::read(path, hints, notes)?)
    } else if mtr::is_its_output(&words) {
        Some(mtr::read(path, hints, notes)?)
    } else if let Some(shape) = TableShape::of(&head) {
        return table::read(path, &shape, hints, notes).map(Some);
    } else {
        return failed(format!(
            "{name} begins with '{}', and is in no format that fdlab reads. Those are a detector's log; \
             the output of ping, fping or mtr --raw; the JSON of irtt, flent or RIPE Atlas; and a table",
            clip(first, 60)
        ));
    };
    if let Some(flag) = hints.table_flag {
        notes.push(format!("{name} is no table, so {flag} does nothing there"));
    }
    Ok(trace)
}
