//! Progress on stderr: a bar with time left on a terminal, plain lines otherwise.

use kvnode_support::thread::lock;
use std::io::{IsTerminal, Write, stderr};
use std::sync::Mutex;
use std::time::Instant;

const BAR_WIDTH: usize = 30;

/// Counts finished steps towards a known total, from any thread.
pub(crate) struct Progress {
    unit: &'static str,
    total: usize,
    done: Mutex<usize>,
    started: Instant,
}

/// A line of progress.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(stderr(), "{line}");
}

impl Progress {
    pub(crate) fn new(total: usize, unit: &'static str) -> Self {
        Self { unit, total, done: Mutex::new(0), started: Instant::now() }
    }

    pub(crate) fn step(&self) {
        let mut done = lock(&self.done);
        *done += 1;
        let done = *done;
        let total = self.total.max(done);
        let left = self.started.elapsed().as_secs_f64() * (total - done) as f64 / done as f64;
        let line = format!(
            "{done}/{total} {}, {}:{:02} left",
            self.unit,
            left as u64 / 60,
            left as u64 % 60
        );
        if stderr().is_terminal() {
            let bar = "#".repeat(BAR_WIDTH * done / total);
            let end = if done == total { "\n" } else { "" };
            let _ = write!(stderr(), "\r[{bar:-<BAR_WIDTH$}] {line}   {end}");
        } else if done * 10 / total > (done - 1) * 10 / total {
            say(line);
        }
    }
}
