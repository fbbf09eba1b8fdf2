//! Watches the columns that are not read, for signs that they would change the answer.

use super::shape::TableShape;
use super::{NO_REPLY, is_any_of};
use crate::advise::trace::flags::{LOST_IF, PEER_COLUMN};
use kvnode::internal::base::cli::{Result, usage};
use std::collections::BTreeSet;

/// Besides those of `NO_REPLY`.
const BAD_NEWS: [&str; 8] = ["false", "no", "fail", "failed", "failure", "error", "down", "dead"];
/// With more values than this, a column names no peers.
const MOST_VALUES: usize = 100;

/// What one such column has held in the rows that were taken for replies.
pub(super) struct UnusedColumn {
    column: usize,
    values: BTreeSet<String>,
    /// The first value that could mean a lost ping.
    bad_news: Option<String>,
}

impl UnusedColumn {
    pub(super) fn new(column: usize) -> Self {
        Self { column, values: BTreeSet::new(), bad_news: None }
    }

    pub(super) fn add(&mut self, fields: &[String]) {
        let value = fields.get(self.column).map_or("", String::as_str);
        if self.bad_news.is_none() && (is_any_of(value, &NO_REPLY) || is_any_of(value, &BAD_NEWS)) {
            self.bad_news = Some(value.into());
        }
        if self.values.len() <= MOST_VALUES && !self.values.contains(value) {
            self.values.insert(value.into());
        }
    }

    fn label(&self, shape: &TableShape) -> String {
        let name = shape.header.get(self.column).filter(|name| !name.is_empty());
        name.cloned().unwrap_or((self.column + 1).to_string())
    }

    pub(super) fn ask_if_losses(&self, shape: &TableShape) -> Result<()> {
        let is_switch = self.values.iter().eq(["0", "1"]);
        let example = self.bad_news.as_deref().or(is_switch.then_some("0"));
        match example.filter(|_| self.values.len() > 1) {
            Some(value) => usage(format!(
                "{} is '{value}' in some rows. If it marks lost pings, say how, as in {LOST_IF} '{}={value}'; \
                 else add {LOST_IF} none",
                shape.name(self.column),
                self.label(shape)
            )),
            None => Ok(()),
        }
    }

    pub(super) fn ask_if_peers(&self, shape: &TableShape, replies: usize) -> Result<()> {
        let are_names =
            self.values.iter().all(|value| !value.is_empty() && !super::shape::is_value(value));
        if are_names && (2..=MOST_VALUES.min(replies / 4)).contains(&self.values.len()) {
            return usage(format!(
                "{} has {} different names. If they are peers, add {PEER_COLUMN} '{}'; else {PEER_COLUMN} none",
                shape.name(self.column),
                self.values.len(),
                self.label(shape)
            ));
        }
        Ok(())
    }
}
