//! Watches the columns that are not read, for signs that they would change the answer.

use super::header::{self, Role};
use super::shape::TableShape;
use super::{NO_REPLY, is_any_of};
use crate::trace::date::{DateReader, is_day};
use crate::trace::flags::{LOST_IF, PEER_COLUMN, TraceHints};
use kvnode_support::cli::{Flag, Result, usage};
use std::collections::BTreeMap;

/// Besides those of `NO_REPLY`.
const BAD_NEWS: [&str; 8] = ["false", "no", "fail", "failed", "failure", "error", "down", "dead"];
/// With more values than this, a column names no peers.
const MOST_PEERS: usize = 1000;
/// With more than this, it is no status either.
const MOST_STATES: usize = 10;

/// What one such column has held in the rows that were taken for replies.
pub(super) struct UnusedColumn {
    pub column: usize,
    counts: BTreeMap<String, usize>,
    /// The first value that could mean a lost ping.
    bad_news: Option<String>,
}

impl UnusedColumn {
    pub(super) fn new(column: usize) -> Self {
        Self { column, counts: BTreeMap::new(), bad_news: None }
    }

    pub(super) fn add(&mut self, fields: &[String]) {
        let value = fields.get(self.column).map_or("", String::as_str);
        if self.bad_news.is_none() && (is_any_of(value, &NO_REPLY) || is_any_of(value, &BAD_NEWS)) {
            self.bad_news = Some(value.into());
        }
        if let Some(count) = self.counts.get_mut(value) {
            *count += 1;
        } else if self.counts.len() <= MOST_PEERS {
            self.counts.insert(value.into(), 1);
        }
    }

    /// As a flag takes it.
    fn label(&self, shape: &TableShape) -> String {
        let is_plain = |name: &&String| !name.is_empty() && !name.contains(['\'', '=', ',']);
        let name = shape.header.get(self.column).filter(is_plain);
        name.cloned().unwrap_or((self.column + 1).to_string())
    }

    /// Whether it has few values, and they are names or whole numbers and no measurements.
    fn has_categories(&self, shape: &TableShape, replies: usize) -> bool {
        let is_category = |value: &String| match shape.number(value) {
            Some(number) => number.whole().is_some() && number.unit.is_none(),
            None => !is_day(value) && !DateReader::is_date(value),
        };
        let is_figure = |role| [Role::Summary, Role::Seq, Role::Detail].contains(&role);
        // A size or a TTL that is sometimes 0 marks losses.
        let is_on_or_off = self.counts.len() == 2 && self.counts.contains_key("0");
        let is_measured = shape.header.get(self.column).is_some_and(|name| {
            header::unit(name).is_some() || (header::roles(name).any(is_figure) && !is_on_or_off)
        });
        !is_measured
            && (2..=MOST_PEERS.min(replies / 4)).contains(&self.counts.len())
            && self.counts.keys().all(is_category)
    }

    /// The likeliest value of a reply.
    fn usual(&self) -> Option<&String> {
        self.counts.iter().max_by_key(|(_, count)| **count).map(|(value, _)| value)
    }

    /// The likeliest `--lost_if`, if the column could be a status.
    fn loss_mark(&self, shape: &TableShape, has_categories: bool) -> Option<String> {
        let usual = self.usual()?;
        let other = self.counts.keys().find(|&value| value != usual)?;
        let label = self.label(shape);
        match (self.counts.len(), &self.bad_news) {
            (_, Some(bad_news)) if bad_news == usual => Some(format!("{label}!={usual}")),
            (2, _) if has_categories => Some(format!("{label}={other}")),
            (3..=MOST_STATES, _) if has_categories => Some(format!("{label}!={usual}")),
            (_, bad_news) => Some(format!("{label}={}", bad_news.as_ref()?)),
        }
    }

    /// For the column of `--lost_if`, in which a second kind of failure would count as a reply.
    pub(super) fn ask_if_more_losses(&self, shape: &TableShape, replies: usize) -> Result<()> {
        let is_mixed = self.loss_mark(shape, self.has_categories(shape, replies)).is_some();
        let Some(usual) = self.usual().filter(|_| is_mixed) else { return Ok(()) };
        usage(format!(
            "{} has several other values. Name those that mean a reply, with commas between them, as in \
             {LOST_IF} '{}!={usual}'",
            shape.name(self.column),
            self.label(shape)
        ))
    }

    /// Asks what the column is, unless the flags have said all that it could be. `peers` are the
    /// columns that name a peer already.
    pub(super) fn ask(
        &self,
        shape: &TableShape,
        hints: &TraceHints,
        peers: &[usize],
        replies: usize,
    ) -> Result<()> {
        let has_categories = self.has_categories(shape, replies);
        let mark = self.loss_mark(shape, has_categories).filter(|_| hints.lost_if.is_none());
        let could_be_peers =
            has_categories && self.bad_news.is_none() && hints.peer_column.is_none();
        let peers: String = peers.iter().map(|column| format!("{},", column + 1)).collect();
        let readings = [
            mark.map(|mark| (LOST_IF, format!("If it marks lost pings, add {LOST_IF} '{mark}'."))),
            could_be_peers.then(|| {
                let label = self.label(shape);
                (PEER_COLUMN, format!("If it names peers, add {PEER_COLUMN} '{peers}{label}'."))
            }),
        ];
        let (flags, questions): (Vec<_>, Vec<_>) = readings.into_iter().flatten().unzip();
        if questions.is_empty() {
            return Ok(());
        }
        let neither = |flag: &Flag| match peers.trim_end_matches(',') {
            columns if flag.name == PEER_COLUMN.name && !columns.is_empty() => {
                format!("{flag} {columns}")
            }
            _ => format!("{flag} none"),
        };
        let examples: Vec<_> =
            self.counts.keys().take(3).map(|value| format!("'{value}'")).collect();
        usage(format!(
            "{} has values such as {}. {} Otherwise add {}",
            shape.name(self.column),
            examples.join(", "),
            questions.join(" "),
            flags.iter().map(neither).collect::<Vec<_>>().join(" ")
        ))
    }
}
