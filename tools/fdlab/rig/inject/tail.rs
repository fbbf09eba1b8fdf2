//! Follows a log while its node writes it.

use fdlab_model::record::LogRecord;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use std::fs::File;
use std::path::{Path, PathBuf};

/// A place in a growing log. The file need not exist yet.
pub(crate) struct Tail {
    path: PathBuf,
    file: Option<File>,
    lines: Lines,
}

impl Tail {
    pub(crate) fn new(path: &Path) -> Self {
        Self { path: path.into(), file: None, lines: Lines::new(MAX_LINE) }
    }

    /// Calls `take` with each whole record, and its line, written since the last call.
    pub(crate) fn poll(&mut self, mut take: impl FnMut(&LogRecord, &str)) {
        self.poll_lines(|line| {
            if let Ok(record) = LogRecord::parse(line) {
                take(&record, line);
            }
        });
    }

    /// Like `poll`, without parsing.
    pub(crate) fn poll_lines(&mut self, mut take: impl FnMut(&str)) {
        if self.file.is_none() {
            self.file = File::open(&self.path).ok();
        }
        let Some(file) = &mut self.file else { return };
        while self.lines.fill(file).is_ok_and(|count| count > 0) {
            while let Some(line) = self.lines.next_line() {
                take(&String::from_utf8_lossy(line));
            }
        }
    }
}
