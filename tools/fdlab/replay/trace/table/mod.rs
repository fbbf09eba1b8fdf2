//! Tables with a row for each heartbeat, with or without a header.

mod columns;
mod header;
mod numbers;
mod row;
pub(super) mod shape;
mod split;
mod units;
mod unused;

use super::flags::{LOST_IF, TraceHints};
use super::peers::PeerFilter;
use super::reply::{LostPings, Recorder, Reply, Run, Summary, Trace};
use crate::recording::Transport;
use fdlab_model::text_file::{Taken, TextFile};
use kvnode_support::cli::{Context, Exit, Result, usage};
use row::RowReader;
use shape::TableShape;
use split::Splitter;
use std::collections::BTreeMap;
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

const MOST_OTHER_PEERS: usize = 10_000;

fn widened(times: Option<[i64; 2]>, at: i64) -> [i64; 2] {
    let [earliest, latest] = times.unwrap_or([at; 2]);
    [earliest.min(at), latest.max(at)]
}

fn is_any_of(field: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(field))
}

/// The wanted peer's replies so far.
struct TableReader<'a> {
    shape: &'a TableShape,
    rows: RowReader<'a>,
    peers: PeerFilter<'a>,
    unused: Vec<UnusedColumn>,
    splitter: Splitter,
    run: Run,
    /// Lost ones included.
    pings: u32,
    /// The earliest and the latest time of a lost ping.
    loss_times: Option<[i64; 2]>,
    /// What comes before the first row is a title or the header.
    has_begun: bool,
    /// The latest line before the first row.
    title: Vec<String>,
    /// The earliest and the latest time of each peer that is not wanted.
    other_peers: BTreeMap<String, [i64; 2]>,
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
        splitter: Splitter::new(shape.separator),
        run: Run::default(),
        pings: 0,
        loss_times: None,
        has_begun: false,
        title: Vec::new(),
        other_peers: BTreeMap::new(),
    };
    let skipped = TextFile::open(path).and_then(|file| file.lossy_lines(|line| reader.take(line)));
    notes.extend(skipped.context(format!("cannot read {name}"))?);
    reader.ask_about_doubts(hints).map_err(named)?;
    reader.add_final_silence();
    let TableReader { rows, run, peers, loss_times, .. } = reader;
    let runs = in_order(Run { has_times: rows.columns.time.is_some(), ..run }, loss_times);
    if runs.len() > 1 {
        notes.push(format!(
            "{name}: its clock goes back an hour, which is taken for the end of summer time"
        ));
    }
    let recorder =
        Recorder { transport: Transport::Unknown, counts_pings: false, ..Recorder::STEADY };
    Ok(Trace { format: rows.describe(), peer: peers.finish(path)?, recorder, runs })
}

/// A table need not be in the order of time. One whose clock goes back an hour is two runs.
fn in_order(mut run: Run, loss_times: Option<[i64; 2]>) -> Vec<Run> {
    if !run.has_times {
        return vec![run];
    }
    let replies = &mut run.replies;
    let goes_back =
        |pair: &[Reply]| (55 * MINUTE..=60 * MINUTE).contains(&(pair[0].arrived - pair[1].arrived));
    let falls =
        replies.windows(2).filter(|pair| pair[1].arrived < pair[0].arrived - MINUTE).count();
    let fold = replies.windows(2).position(goes_back).filter(|_| falls == 1);
    let later = fold.map(|index| Run {
        replies: run.replies.split_off(index + 1),
        lost_after: std::mem::take(&mut run.lost_after),
        ..Run::with_times()
    });
    run.summary = Some(Summary::default());
    let mut runs: Vec<_> = [run].into_iter().chain(later).collect();
    for run in &mut runs {
        run.replies.sort_unstable_by_key(|reply| (reply.sent(), reply.seq));
    }
    // Times show which losses lie at the ends better than the order of the rows does.
    if let ([run], Some([earliest, latest])) = (&mut runs[..], loss_times)
        && let Some((first, last)) = run.replies.first().zip(run.replies.last())
    {
        let at_end = |by_rows: LostPings, at, is_outside| LostPings {
            count: if is_outside { by_rows.count.max(1) } else { 0 },
            at: Some(at),
            may_be_late: false,
        };
        run.lost_before = at_end(run.lost_before, earliest, earliest < first.sent());
        run.lost_after = at_end(run.lost_after, latest, latest > last.sent());
    }
    runs
}

/// Unless they are what rounding leaves of a quick link.
fn has_odd_zeros(replies: &[Reply]) -> bool {
    let count = |is_such: fn(f32) -> bool| {
        replies.iter().filter(|reply| reply.round_trip_ms.is_some_and(is_such)).count()
    };
    let zeros = count(|ms| ms == 0.0);
    zeros > 0 && 2 * count(|ms| ms > 2.0 || ms.fract() != 0.0) > replies.len() - zeros
}

impl TableReader<'_> {
    fn take(&mut self, line: &str) -> Taken {
        let Some(fields) = self.shape.fields(&self.splitter, line) else { return Ok(()) };
        let reply = self.rows.reply(&fields);
        self.has_begun =
            self.has_begun || matches!(reply, Ok(Some(_))) || self.is_first_row(&fields);
        if !self.has_begun {
            return Ok(());
        }
        // Whose a broken row is cannot be told.
        if !self.rows.columns.peer.is_empty()
            && (reply.is_err() || !self.is_of_wanted_peer(&fields))
        {
            return reply.map(drop);
        }
        self.pings = self.pings.wrapping_add(1);
        if let Ok(Some(reply)) = reply {
            let row_number = self.rows.columns.time.is_none().then_some(self.pings);
            self.run.add_reply(Reply { seq: reply.seq.or(row_number), ..reply });
            self.unused.iter_mut().for_each(|column| column.add(&fields));
            return Ok(());
        }
        self.run.add_losses(1, None);
        // One empty or broken line at the very end is how many files end.
        self.run.lost_after.may_be_late = line.is_empty() || reply.is_err();
        if let Some(at) = self.rows.time_alone(&fields).filter(|_| reply.is_ok()) {
            self.loss_times = Some(widened(self.loss_times, at));
        }
        reply.map(drop)
    }

    /// A title reads as a lost ping too, but it has no time and does not repeat.
    fn is_first_row(&mut self, fields: &[String]) -> bool {
        let repeats = std::mem::replace(&mut self.title, fields.to_vec()) == fields;
        let says_lost = |field: &String| !field.is_empty() && is_any_of(field, &NO_REPLY);
        let is_loss = (repeats && fields.iter().any(|field| !field.is_empty()))
            || fields.iter().any(says_lost)
            || self.rows.time_alone(fields).is_some();
        fields == self.shape.rows[0] || is_loss
    }

    fn is_of_wanted_peer(&mut self, fields: &[String]) -> bool {
        let columns = &self.rows.columns;
        let names: Vec<_> =
            columns.peer.iter().filter_map(|&column| Some(&**fields.get(column)?)).collect();
        let peer = columns.peer_of(fields);
        let is_wanted = self.peers.keeps(&peer, &names);
        if !is_wanted
            && self.other_peers.len() < MOST_OTHER_PEERS
            && let Some(at) = self.rows.time_alone(fields)
        {
            let times = widened(self.other_peers.get(&peer).copied(), at);
            self.other_peers.insert(peer, times);
        }
        is_wanted
    }

    /// A peer whose rows stop, while those of one that was recorded beside it go on, fell silent.
    fn add_final_silence(&mut self) {
        let arrivals = || self.run.replies.iter().map(|reply| reply.arrived);
        let Some((first, last)) = arrivals().min().zip(arrivals().max()) else { return };
        let mean_gap = (last - first) / self.run.replies.len() as i64;
        let beside = self.other_peers.values().filter(|[earliest, _]| *earliest < last);
        let end = beside.map(|[_, latest]| *latest).max();
        if let Some(end) = end.filter(|end| (end - last) / 3 > mean_gap) {
            self.loss_times = Some(widened(self.loss_times, end));
        }
    }

    fn ask_about_doubts(&self, hints: &TraceHints) -> Result<()> {
        self.rows.dates.finish()?;
        let (columns, replies) = (&self.rows.columns, &self.run.replies);
        if let Some(column) =
            columns.round_trip.filter(|_| hints.lost_if.is_none() && has_odd_zeros(replies))
        {
            return usage(format!(
                "some round trips are 0. If those are lost pings, add {LOST_IF} {}=0; otherwise \
                 {LOST_IF} none",
                column + 1
            ));
        }
        self.unused.iter().try_for_each(|unused| {
            match columns.loss_mark.as_ref().filter(|mark| mark.column == unused.column) {
                Some(mark) if mark.is_negated => Ok(()),
                Some(_) => unused.ask_if_more_losses(self.shape, replies.len()),
                None => unused.ask(self.shape, hints, &columns.peer, replies.len()),
            }
        })
    }
}
