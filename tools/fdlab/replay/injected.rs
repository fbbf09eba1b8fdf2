//! The faults that an injector caused during a recording, which are no mistakes.

use fdlab_model::fault::{Fault, RESUME_EVENT};
use fdlab_model::judge::discover::INJECTOR_LOG;
use fdlab_model::record::read_log;
use std::io;
use std::path::Path;

/// An injected fault, on the wall clock. One that never ended has no length.
pub(super) struct FaultSpan {
    pub from_ms: f64,
    pub until_ms: f64,
}

impl FaultSpan {
    pub(super) fn overlaps(&self, from_ms: f64, until_ms: f64) -> bool {
        self.from_ms <= until_ms && self.until_ms >= from_ms
    }
}

/// The faults in the `injector.jsonl` beside the log, if there is one.
pub(crate) fn read(log: &Path, notes: &mut Vec<String>) -> io::Result<Vec<FaultSpan>> {
    let path = log.with_file_name(INJECTOR_LOG);
    let mut spans = Vec::new();
    if path.is_file() {
        notes.extend(read_log(&path, |record, _| {
            match Fault::of_event(&record.event.0) {
                Some(fault) if fault != Fault::None => {
                    let at_ms = record.moment()?.wall_ms;
                    spans.push(FaultSpan { from_ms: at_ms, until_ms: at_ms });
                }
                None if record.is(RESUME_EVENT) => {
                    if let Some(span) = spans.last_mut() {
                        span.until_ms = record.moment()?.wall_ms;
                    }
                }
                _ => {}
            }
            Ok(())
        })?);
    }
    Ok(spans)
}
