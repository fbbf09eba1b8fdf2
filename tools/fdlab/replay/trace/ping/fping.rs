//! The output of `fping -l` or `fping -c`, which is not translated.

use super::line::numbers;
use super::{end_run, join_single_pings};
use crate::trace::flags::TraceHints;
use crate::trace::peers::PeerFilter;
use crate::trace::reply::{Recorder, Run, Summary, Trace, round_trip_ms};
use crate::trace::stamp::{self, decimal};
use kvnode_support::cli::{Result, failed};
use std::path::Path;

/// What a line says of one peer.
enum News {
    Reply { seq: u32, round_trip_ms: f32 },
    Lost { seq: u32 },
    Summary { sent: u64, received: u64 },
}

/// Like `name : [7], 64 bytes, 0.05 ms (0.06 avg, 0% loss)`. With `-A -n` the peer is `name (::1)`.
fn parse(line: &str) -> Option<(&str, News)> {
    let (peer, rest) = line.split_once(" : ")?;
    if rest.starts_with("xmt/rcv") {
        let mut counts = numbers(rest);
        return Some((peer, News::Summary { sent: counts.next()?, received: counts.next()? }));
    }
    let (seq, rest) = rest.strip_prefix('[')?.split_once("], ")?;
    let seq = seq.parse().ok()?;
    if rest.starts_with("timed out") {
        return Some((peer, News::Lost { seq }));
    }
    let ms = decimal(rest.split_once(" ms")?.0.rsplit(' ').next()?)?;
    Some((peer, News::Reply { seq, round_trip_ms: round_trip_ms(ms)? }))
}

pub(crate) fn is_its_line(line: &str) -> bool {
    parse(line).is_some()
}

/// The summary also counts the lost pings that have no line.
fn add_unlisted_losses(run: &mut Run, sent: u64, received: u64) {
    let seqs = || run.replies.iter().filter_map(|reply| reply.seq).map(u64::from);
    if let Some((first, last)) = seqs().min().zip(seqs().max())
        && received == run.replies.len() as u64
        && last < sent
    {
        (run.lost_before.count, run.lost_after.count) = (first, sent - last - 1);
    }
}

pub(crate) fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Trace> {
    let mut peers = PeerFilter::new(hints.peer.as_deref());
    let (mut runs, mut run) = (Vec::new(), Run::default());
    notes.extend(stamp::read_lines(path, hints, |at, line| {
        let Some((peer, news)) = parse(line) else {
            return if line.contains(" : [") {
                Err("the line may be cut short".into())
            } else {
                Ok(())
            };
        };
        let names: Vec<_> = peer.split_whitespace().map(|it| it.trim_matches(['(', ')'])).collect();
        if !names.last().is_some_and(|address| peers.keeps(address, &names)) {
            return Ok(());
        }
        match news {
            News::Reply { seq, round_trip_ms } => {
                return run.add_line(at, seq, Some(round_trip_ms));
            }
            // With a long -t, a ping times out after later ones were answered.
            News::Lost { seq }
                if seq > 0 && run.replies.last().is_some_and(|it| it.seq > Some(seq)) => {}
            News::Lost { .. } => run.add_losses(1, at),
            News::Summary { sent, received } => {
                add_unlisted_losses(&mut run, sent, received);
                run.summary = Some(Summary::default());
                end_run(&mut run, &mut runs);
            }
        }
        Ok(())
    })?);
    end_run(&mut run, &mut runs);
    let peer = peers.finish(path)?;
    if runs.is_empty() {
        return failed(format!(
            "{} has a summary, but no line for any ping. An average cannot show how long the gaps \
             were; record with fping -D -l",
            path.display()
        ));
    }
    let mut trace =
        Trace { format: "the output of fping".into(), peer, recorder: Recorder::STEADY, runs };
    join_single_pings(&mut trace, path)?;
    Ok(trace)
}
