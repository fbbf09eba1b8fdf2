//! The `ping` of iputils, as text or JSON, and those of BusyBox and macOS.

use super::line::{PingLine, ReplyLine};
use super::{end_run, join_single_pings};
use crate::trace::flags::TraceHints;
use crate::trace::numbering::WRAP;
use crate::trace::peers::PeerFilter;
use crate::trace::reply::{Recorder, Run, SECOND, Summary, Trace};
use crate::trace::stamp;
use fdlab_model::text_file::Taken;
use kvnode_support::cli::{Result, failed};
use std::path::Path;

/// While ARP fails, iputils can send only what its socket's small buffer holds, and that is emptied
/// every 3 s. It holds twelve pings of the usual size; this allows for three.
const RECORDER: Recorder = Recorder { slowest_loss: SECOND, ..Recorder::STEADY };

pub(crate) fn is_its_line(line: &str) -> bool {
    match PingLine::of(line) {
        PingLine::Reply(reply) => reply.seq.is_some(),
        PingLine::Banner { .. } | PingLine::NoReply { is_error: true, .. } => true,
        PingLine::Summary { summary, .. } => summary.span.is_some() || line.contains("packet loss"),
        _ => false,
    }
}

/// The peer that a banner names. Replies may come from another, as they do to a broadcast.
#[derive(Clone)]
struct Target {
    name: String,
    address: String,
    has_replies: bool,
}

/// A trace so far.
struct PingReader<'a> {
    runs: Vec<Run>,
    run: Run,
    peers: PeerFilter<'a>,
    /// `None` in a run whose start is not in the file.
    target: Option<Target>,
    /// The latest ping that a line has named, counted on past each wrap.
    latest_seq: Option<i64>,
    has_summary_alone: bool,
    /// The pings since the latest reply that could not even be sent.
    unsent: u64,
    /// The name in the latest banner.
    name: Option<String>,
    wanted: Option<&'a str>,
}

pub(crate) fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Trace> {
    let mut reader = PingReader {
        runs: Vec::new(),
        run: Run::default(),
        peers: PeerFilter::new(hints.peer.as_deref()),
        target: None,
        latest_seq: None,
        has_summary_alone: false,
        unsent: 0,
        name: None,
        wanted: hints.peer.as_deref(),
    };
    notes.extend(stamp::read_lines(path, hints, |at, line| reader.take(at, line))?);
    reader.end_run();
    let PingReader { runs, peers, has_summary_alone, .. } = reader;
    let peer = peers.finish(path)?;
    if has_summary_alone && runs.iter().all(|run| run.replies.is_empty()) {
        return failed(format!(
            "{} has a summary, but no line for the replies that it counts. An average cannot show \
             how long the gaps were; record with ping -D and without -q",
            path.display()
        ));
    }
    let mut trace = Trace { format: "the output of ping".into(), peer, recorder: RECORDER, runs };
    join_single_pings(&mut trace, path)?;
    Ok(trace)
}

impl PingReader<'_> {
    /// A name that `--peer` gives is one peer, whichever address it has at the time.
    fn keeps(&mut self, address: &str, names: &[&str]) -> bool {
        let is_target = self.target.as_ref().is_some_and(|target| target.address == address);
        let name = self.name.as_deref().filter(|&name| is_target && Some(name) == self.wanted);
        self.peers.keeps(name.unwrap_or(address), names)
    }

    fn end_run(&mut self) {
        let is_wanted = match self.target.clone() {
            Some(Target { name, address, has_replies: false }) => self.keeps(&address, &[&name]),
            Some(Target { has_replies: true, .. }) => !self.run.replies.is_empty(),
            None => true,
        };
        let lost = self.run.latest_losses();
        lost.count = lost.count.max(self.unsent);
        let follows_other_peer = !is_wanted || (self.run.follows_other_peer && self.run.is_empty());
        if is_wanted {
            end_run(&mut self.run, &mut self.runs);
        }
        self.run = Run { follows_other_peer, ..Default::default() };
        (self.target, self.latest_seq, self.unsent) = (None, None, 0);
    }

    /// Whether ping says that it has no route, or cannot look up the name. Only the cause is translated.
    fn is_failure(&self, line: &str) -> bool {
        let mut words = line.split([' ', ':', '\'']);
        let is_sign = |word| {
            ["connect", "sendmsg", "sendto"].contains(&word) || Some(word) == self.name.as_deref()
        };
        (line.starts_with("ping") || line.starts_with("connect:"))
            && line.contains(": ")
            && words.any(is_sign)
    }

    fn add_failure(&mut self, at: Option<i64>) {
        let has_started = self.target.is_some() || self.latest_seq.is_some();
        self.unsent += 1;
        self.run.add_losses(0, at);
        self.run.latest_losses().may_be_late = false;
        if !has_started {
            self.run.summary = Some(Summary::default());
            self.end_run();
        }
    }

    fn take(&mut self, at: Option<i64>, line: &str) -> Taken {
        match PingLine::of(line) {
            PingLine::Banner { name, address } => {
                let is_between_runs = self.target.is_none() && self.run.is_empty();
                let started_at = self.run.started_at.filter(|_| is_between_runs);
                self.end_run();
                self.run.started_at = started_at;
                self.name = Some(name.into());
                self.target =
                    Some(Target { name: name.into(), address: address.into(), has_replies: false });
            }
            PingLine::Reply(reply) => return self.add_reply(at, reply),
            PingLine::NoReply { seq, is_error } => {
                let more = self.advance_to(seq);
                self.run.add_losses(more, at);
                if is_error {
                    self.run.latest_losses().may_be_late = false;
                    self.run.mark_slowed();
                }
            }
            PingLine::Summary { summary, received } => {
                if self.run.replies.is_empty() && received > 0 {
                    self.has_summary_alone = true;
                } else {
                    self.add_summary(at, summary, received);
                }
                self.end_run();
            }
            PingLine::Cut => return Err("part of a reply; the line may be cut short".into()),
            PingLine::Other if self.is_failure(line) => self.add_failure(at),
            PingLine::Other if line.is_empty() && self.target.is_none() && self.run.is_empty() => {
                self.run.started_at = at;
            }
            PingLine::Other => {}
        }
        Ok(())
    }

    /// How many pings there are after the latest one that was named, up to this one. iputils counts
    /// from 1, and the others from 0.
    fn advance_to(&mut self, seq: u32) -> u64 {
        let seq = i64::from(seq);
        let start = if self.target.is_some() { seq.min(1) } else { seq };
        let latest = self.latest_seq.unwrap_or(start - 1);
        let ahead = Some((seq - latest).rem_euclid(WRAP)).filter(|&ahead| ahead < WRAP / 2);
        self.latest_seq = Some(latest + ahead.unwrap_or(0));
        ahead.unwrap_or(0) as u64
    }

    fn add_reply(&mut self, at: Option<i64>, line: ReplyLine) -> Taken {
        let Some(seq) = line.seq else { return Ok(()) };
        let mut names: Vec<_> = line.source.split_whitespace().collect();
        let target = self.target.as_mut().map(|target| {
            target.has_replies = true;
            target.clone()
        });
        names.extend(target.iter().flat_map(|target| [&*target.name, &*target.address]));
        let is_from_elsewhere = target.as_ref().is_some_and(|it| it.address != line.address);
        if (line.has_remark && !is_from_elsewhere) || !self.keeps(line.address, &names) {
            return Ok(());
        }
        self.unsent = 0;
        self.advance_to(seq);
        if self.run.replies.is_empty() && self.target.is_some() {
            // Those that were only late are not among them.
            self.run.lost_before.count = u64::from(seq.saturating_sub(1));
        }
        self.run.add_line(at, seq, line.round_trip_ms)?;
        self.run.lost_after.may_be_late = true;
        Ok(())
    }

    fn add_summary(&mut self, at: Option<i64>, summary: Summary, received: u64) {
        // It shows that no line is missing from the start, as a banner does.
        if let Some(first) =
            self.run.replies.first().filter(|_| received == self.run.replies.len() as u64)
        {
            self.run.lost_before.count = u64::from(first.seq.unwrap_or(0).saturating_sub(1));
        }
        let pings = summary.pings.unwrap_or(0);
        // Without its start, a run's numbers may have wrapped any number of times.
        let unnamed = match self.latest_seq {
            Some(latest) => {
                let ahead = (pings.min(1 << 60) as i64 - latest).max(0) as u64;
                if self.target.is_some() { ahead } else { ahead % WRAP as u64 }
            }
            None => pings,
        };
        self.run.add_losses(unnamed, at.filter(|_| self.run.replies.is_empty()));
        self.run.summary = Some(summary);
    }
}
