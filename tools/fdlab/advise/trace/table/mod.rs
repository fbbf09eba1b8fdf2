//! Tables with a row for each heartbeat, with or without a header.

mod columns;
mod header;
mod numbers;
mod row;
pub(super) mod shape;
mod units;
mod unused;

use super::flags::{DATE_ORDER, TraceHints};
use super::peers::PeerFilter;
use super::reply::{Reply, Run, Trace};
use crate::advise::recording::Transport;
use kvnode::internal::base::cli::{Context, Exit, Result, usage};
use kvnode::internal::base::lines;
use row::RowReader;
use shape::TableShape;
use std::path::Path;
use unused::UnusedColumn;

/// What stands in place of a reply that never came, in lower case.
const NO_REPLY: [&str; 15] = [
    "",
    "-",
    "*",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "inf",
    "lost",
    "loss",
    "timeout",
    "timed out",
    "unreachable",
];

const MINUTE: i64 = 60_000_000_000;

fn is_any_of(field: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(field))
}

/// The wanted peer's replies so far.
struct TableReader<'a> {
    shape: &'a TableShape,
    rows: RowReader<'a>,
    peers: PeerFilter<'a>,
    unused: Vec<UnusedColumn>,
    replies: Vec<Reply>,
    /// Lost ones included.
    pings: u32,
    lost_at_start: u64,
    lost_at_end: u64,
    /// What comes before the first row is a title or the header.
    has_begun: bool,
}

pub(super) fn read(
    path: &Path,
    shape: &TableShape,
    hints: &TraceHints,
    notes: &mut Vec<String>,
) -> Result<Trace> {
    let name = path.display();
    let named = |exit: Exit| exit.reworded(|why| format!("{name}: {why}"));
    let rows = RowReader::new(shape, hints).map_err(named)?;
    let mut reader = TableReader {
        shape,
        unused: (0..shape.width)
            .filter(|&it| !rows.columns.reads(it))
            .map(UnusedColumn::new)
            .collect(),
        rows,
        peers: PeerFilter::new(hints.peer.as_deref()),
        replies: Vec::new(),
        pings: 0,
        lost_at_start: 0,
        lost_at_end: 0,
        has_begun: false,
    };
    let skipped = lines::read_with_blanks(path, |line| reader.take(line));
    notes.extend(skipped.context(format!("cannot read {name}"))?);
    reader.ask_about_doubts(hints).map_err(named)?;
    let TableReader { rows, replies, peers, lost_at_start, lost_at_end, .. } = reader;
    notes.extend(describe_zeros(&replies).map(|text| format!("{name}: {text}")));
    let runs = runs(replies, rows.columns.time.is_some());
    if runs.len() > 1 {
        notes.push(format!(
            "{name}: its clock goes back an hour, which is taken for the end of summer time"
        ));
    }
    Ok(Trace {
        format: rows.describe(),
        peer: peers.finish(path)?,
        transport: Transport::Unknown,
        runs,
        lost_at_end: lost_at_start + lost_at_end,
    })
}

/// Each in the order of time, which a table need not be in.
fn runs(mut replies: Vec<Reply>, has_times: bool) -> Vec<Run> {
    let goes_back =
        |pair: &[Reply]| (55 * MINUTE..=60 * MINUTE).contains(&(pair[0].arrived - pair[1].arrived));
    let falls =
        replies.windows(2).filter(|pair| pair[1].arrived < pair[0].arrived - MINUTE).count();
    let fold = replies.windows(2).position(goes_back).filter(|_| falls == 1);
    let later = fold.map(|index| replies.split_off(index + 1));
    let run = |mut replies: Vec<Reply>| {
        if has_times {
            replies.sort_unstable_by_key(|reply| (reply.sent(), reply.seq));
        }
        Run { replies, has_times, ..Default::default() }
    };
    [replies].into_iter().chain(later).map(run).collect()
}

/// Unless they are what rounding leaves of a quick link.
fn describe_zeros(replies: &[Reply]) -> Option<String> {
    let count = |is_such: fn(f32) -> bool| {
        replies.iter().filter(|reply| reply.round_trip_ms.is_some_and(is_such)).count()
    };
    let zeros = count(|ms| ms == 0.0);
    (zeros > 0 && 2 * count(|ms| ms > 2.0 || ms.fract() != 0.0) > replies.len() - zeros).then(|| {
        format!("{zeros} round trips are 0, and count as replies. If they are lost pings, add --lost_if COLUMN=0")
    })
}

impl TableReader<'_> {
    fn take(&mut self, line: &str) -> std::result::Result<(), String> {
        let Some(fields) = self.shape.fields(line) else { return Ok(()) };
        let reply = match self.rows.reply(&fields) {
            Err(_) | Ok(None) if !self.has_begun && fields != self.shape.rows[0] => return Ok(()),
            reply => reply,
        };
        self.has_begun = true;
        let reply = reply?;
        let columns = &self.rows.columns;
        if !columns.peer.is_empty() {
            let names: Vec<_> =
                columns.peer.iter().filter_map(|&column| Some(&**fields.get(column)?)).collect();
            if !self.peers.keeps(&columns.peer_of(&fields), &names) {
                return Ok(());
            }
        }
        self.pings = self.pings.wrapping_add(1);
        match reply {
            Some(reply) => {
                let row_number = columns.time.is_none().then_some(self.pings);
                self.replies.push(Reply { seq: reply.seq.or(row_number), ..reply });
                self.unused.iter_mut().for_each(|column| column.add(&fields));
                self.lost_at_end = 0;
            }
            None if self.replies.is_empty() => self.lost_at_start += 1,
            None => self.lost_at_end += 1,
        }
        Ok(())
    }

    fn ask_about_doubts(&self, hints: &TraceHints) -> Result<()> {
        if self.rows.dates.needs_order {
            return usage(format!(
                "its dates could have the day or the month first; add {DATE_ORDER} dmy or mdy"
            ));
        }
        for column in &self.unused {
            if hints.lost_if.is_none() {
                column.ask_if_losses(self.shape)?;
            }
            if hints.peer_column.is_none() && self.rows.columns.peer.is_empty() {
                column.ask_if_peers(self.shape, self.replies.len())?;
            }
        }
        Ok(())
    }
}
