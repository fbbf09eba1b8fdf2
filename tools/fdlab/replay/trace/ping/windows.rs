//! Windows' `ping`, which numbers nothing but has a line for each ping.

use super::line::{PingLine, address, numbers};
use super::{end_run, join_single_pings};
use crate::trace::flags::TraceHints;
use crate::trace::peers::PeerFilter;
use crate::trace::reply::{Recorder, Run, SECOND, Summary, Trace};
use crate::trace::stamp;
use fdlab_model::text_file::Taken;
use kvnode_support::cli::Result;
use std::path::Path;

/// It waits 4 s for a reply, unless `-w` says otherwise, and then for its next second. Lines may have
/// been filtered, so their count proves nothing.
const RECORDER: Recorder = Recorder {
    counts_pings: false,
    fixed_interval: Some(SECOND),
    slowest_loss: 5 * SECOND,
    ..Recorder::STEADY
};

/// The banner, or the title of the statistics.
fn is_heading(line: &str) -> bool {
    line.ends_with([':', '：'])
}

pub(crate) fn is_its_line(line: &str) -> bool {
    let has_usual_size =
        || line.split(|c: char| !c.is_ascii_digit() && c != '.').any(|it| it == "32");
    match PingLine::of(line) {
        PingLine::Reply(reply) => reply.seq.is_none(),
        _ => is_heading(line) && address(line).is_some() && has_usual_size(),
    }
}

/// A trace so far.
struct WindowsReader<'a> {
    runs: Vec<Run>,
    run: Run,
    pings: u32,
    peers: PeerFilter<'a>,
    /// The latest heading, which has the peer's name if that was given.
    heading: String,
    /// What follows the statistics is a prompt or the name of a key, until a run goes on.
    is_running: bool,
    is_wanted: bool,
}

pub(crate) fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Trace> {
    let mut reader = WindowsReader {
        runs: Vec::new(),
        run: Run::default(),
        pings: 0,
        peers: PeerFilter::new(hints.peer.as_deref()),
        heading: String::new(),
        is_running: false,
        is_wanted: true,
    };
    notes.extend(stamp::read_lines(path, hints, |at, line| reader.take(at, line))?);
    let WindowsReader { mut runs, mut run, peers, .. } = reader;
    end_run(&mut run, &mut runs);
    let format = "the output of Windows' ping".into();
    let mut trace = Trace { format, peer: peers.finish(path)?, recorder: RECORDER, runs };
    join_single_pings(&mut trace, path)?;
    Ok(trace)
}

impl WindowsReader<'_> {
    fn choose(&mut self, address: &str) {
        let names: Vec<_> = self.heading.split_whitespace().collect();
        self.is_wanted = self.peers.keeps(address, &names);
        self.is_running = true;
    }

    /// The statistics count pings whose lines were filtered out. Without times, they may all have been
    /// one outage.
    fn add_unlisted_losses(&mut self, statistics: &str) {
        let mut counts = statistics.split(" = ").skip(1).filter_map(|rest| numbers(rest).next());
        if let (Some(sent), Some(received)) = (counts.next(), counts.next())
            && received == self.run.replies.len() as u64
            && received > 0
            && sent > u64::from(self.pings)
            && !self.run.has_times
        {
            self.run.add_losses(sent - u64::from(self.pings), None);
            self.run.mark_slowed();
        }
    }

    fn take(&mut self, at: Option<i64>, line: &str) -> Taken {
        if let PingLine::Reply(reply) = PingLine::of(line) {
            self.choose(reply.address);
            if self.is_wanted {
                self.pings = self.pings.wrapping_add(1);
                return self.run.add_line(at, self.pings, reply.round_trip_ms);
            }
        } else if is_heading(line) {
            if let Some(address) = address(line) {
                self.heading = line.into();
                self.choose(address);
            }
        } else if line.contains(" = ") {
            self.add_unlisted_losses(line);
            self.run.summary = Some(Summary::default());
            end_run(&mut self.run, &mut self.runs);
            (self.pings, self.is_running) = (0, false);
        } else if self.is_wanted
            && (self.is_running || line.ends_with(['.', '。']))
            && !line.is_empty()
            && !line.contains('>')
        {
            self.pings = self.pings.wrapping_add(1);
            self.run.add_losses(1, at);
            self.run.mark_slowed();
        }
        Ok(())
    }
}
