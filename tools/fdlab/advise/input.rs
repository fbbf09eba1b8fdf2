//! The log that `replay` and `advise` are given.

use super::reader;
use super::recording::{AckArrival, Recording};
use crate::render::page::ReportPage;
use kvnode::internal::base::cli::{Args, Context, Result, failed, usage};
use kvnode::internal::base::text::warn;
use kvnode::internal::base::timing::Timing;
use std::path::Path;

/// Reads the one log that a command names. Its notes go to the page.
pub(super) fn load(
    args: &Args,
    fallback: Option<Timing>,
    page: &mut ReportPage,
) -> Result<Recording> {
    let [log] = &args.operands[..] else { return usage("name one detector log, such as A.jsonl") };
    let mut notes = Vec::new();
    let recording =
        reader::read(Path::new(log), fallback, &mut notes).context(format!("cannot read {log}"))?;
    let shows_a_gap = |pair: &[AckArrival]| pair[1].at > pair[0].at && !pair[1].excused;
    if !recording.segments.iter().any(|segment| segment.arrivals.windows(2).any(shows_a_gap)) {
        notes.iter().for_each(warn);
        return failed(format!(
            "{log} has no two hb_ack_recv events in a row, apart in time and outside a fault; it must be a detector's log"
        ));
    }
    notes.into_iter().for_each(|note| page.warning(note));
    Ok(recording)
}
