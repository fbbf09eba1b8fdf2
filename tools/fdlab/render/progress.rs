//! Progress on stderr: a bar with time left on a terminal, plain lines otherwise.

use indicatif::{HumanDuration, ProgressFinish, ProgressStyle};
use kvnode_support::thread::lock;
use std::io::{Write, stderr};
use std::sync::Mutex;

/// Counts finished steps towards a known total, from any thread.
pub(crate) struct ProgressBar(Mutex<indicatif::ProgressBar>);

/// A line of progress.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(stderr(), "{line}");
}

impl ProgressBar {
    /// `noun` is what one step is.
    pub(crate) fn new(total: usize, noun: &str) -> Self {
        let style = ProgressStyle::with_template("[{bar:30}] {pos}/{len} {msg}, {eta} left");
        let bar = indicatif::ProgressBar::new(total as u64).with_message(format!("{noun}s"));
        let style = style.expect("the template is sound").progress_chars("#-");
        Self(bar.with_style(style).with_finish(ProgressFinish::AndClear).into())
    }

    pub(crate) fn step(&self) {
        let bar = lock(&self.0);
        bar.inc(1);
        let (done, total) = (bar.position(), bar.length().unwrap_or(0).max(1));
        if bar.is_hidden() && done * 10 / total > (done - 1) * 10 / total {
            let left = bar.elapsed().mul_f64(total.saturating_sub(done) as f64 / done as f64);
            say(format!("{done}/{total} {}, {:#} left", bar.message(), HumanDuration(left)));
        }
    }
}
