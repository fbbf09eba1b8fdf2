//! Figures, each beside its target.

use fdlab::render::table::{TableValue, row};
use fdlab_model::number::readable;
use std::ops::RangeBounds;

/// The rows of the report so far, and how many of them missed their target.
#[derive(Default)]
pub(crate) struct BenchResults {
    pub bench: &'static str,
    pub rows: Vec<Vec<TableValue>>,
    pub missed: usize,
}

impl BenchResults {
    fn add(&mut self, what: &str, value: Option<f64>, target: String, met: Option<bool>) {
        self.missed += usize::from(met == Some(false));
        self.rows.push(row![
            self.bench,
            what,
            value,
            target,
            met.map_or("", |met| if met { "yes" } else { "NO" })
        ]);
    }

    pub(crate) fn note(&mut self, what: &str, value: impl Into<Option<f64>>) {
        self.add(what, value.into(), String::new(), None);
    }

    /// A figure that could not be measured misses its target.
    fn judge(
        &mut self,
        what: &str,
        value: Option<f64>,
        target: String,
        good: impl RangeBounds<f64>,
    ) {
        self.add(what, value, target, Some(value.is_some_and(|value| good.contains(&value))));
    }

    pub(crate) fn at_most(&mut self, what: &str, value: impl Into<Option<f64>>, limit: f64) {
        self.judge(what, value.into(), format!("at most {}", readable(limit)), ..=limit);
    }

    pub(crate) fn at_least(&mut self, what: &str, value: impl Into<Option<f64>>, limit: f64) {
        self.judge(what, value.into(), format!("at least {}", readable(limit)), limit..);
    }

    pub(crate) fn between(
        &mut self,
        what: &str,
        value: impl Into<Option<f64>>,
        low: f64,
        high: f64,
    ) {
        let target = format!("{} to {}", readable(low), readable(high));
        self.judge(what, value.into(), target, low..=high);
    }
}
