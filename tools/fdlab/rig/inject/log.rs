//! Writes `injector.jsonl`.

use fdlab_model::judge::discover::INJECTOR_LOG;
use kvnode_support::os::clock::{Stamp, US};
use kvnode_values::millis::Millis;
use kvnode_values::text::write_line;
use kvnode_values::timing::Timing;
use serde::Serialize;
use serde_json::{Value, json};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

/// The open `injector.jsonl` of one run. Each line is written at once.
pub(super) struct InjectorLog {
    file: File,
    run_id: String,
    timing: Timing,
}

/// One line of `injector.jsonl`, with its fields in the order in which they are written.
#[derive(Serialize)]
struct InjectorLine<'a> {
    event: &'a str,
    run_id: &'a str,
    ts_ms: u64,
    #[serde(flatten)]
    fields: Value,
    node_id: &'static str,
    hb_interval_ms: Millis,
    hb_timeout_ms: Millis,
    extra: Value,
}

impl InjectorLog {
    /// Fails if the folder already holds a run.
    pub(super) fn create(folder: &Path, run_id: &str, timing: Timing) -> io::Result<Self> {
        std::fs::create_dir_all(folder)?;
        Ok(Self {
            file: File::create_new(folder.join(INJECTOR_LOG))?,
            run_id: run_id.into(),
            timing,
        })
    }

    pub(super) fn event(
        &mut self,
        event: &str,
        at: Stamp,
        extra: impl Serialize,
    ) -> io::Result<()> {
        let mut extra = json!(extra);
        extra["mono_us"] = (at.mono / US).into();
        self.line(event, at.wall_ms, json!({}), extra)
    }

    pub(super) fn line(
        &mut self,
        event: &str,
        ts_ms: u64,
        fields: Value,
        extra: Value,
    ) -> io::Result<()> {
        let line = InjectorLine {
            event,
            run_id: &self.run_id,
            ts_ms,
            fields,
            node_id: "injector",
            hb_interval_ms: self.timing.interval_ms,
            hb_timeout_ms: self.timing.timeout_ms,
            extra,
        };
        let mut bytes = Vec::new();
        write_line(&line, &mut bytes);
        self.file.write_all(&bytes)
    }
}
