//! The output of `ping` (iputils, BusyBox, macOS) and of `fping -l`.

use super::date::DateReader;
use super::flags::TraceHints;
use super::peers::PeerFilter;
use super::reply::{LATEST_TIME, LONGEST_ROUND_TRIP_MS, Reply, Run, Trace};
use crate::advise::recording::Transport;
use kvnode::internal::base::cli::{Context, Result, failed};
use kvnode::internal::base::lines;
use std::path::Path;

/// In a line that tells of one lost ping.
const LOSSES: [&str; 4] = ["no answer yet", "Request timeout", "timed out", "icmp_seq="];
/// In the other lines that these programs print.
const REMARKS: [&str; 15] = [
    "---",
    "min/avg/max",
    "pipe ",
    "ping: ",
    "ping6: ",
    "Warning",
    "WARNING",
    "ICMP ",
    "bytes from",
    "From ",
    "xmt/rcv",
    "duplicate for",
    // The header of the packet that drew an error, on macOS.
    "Vr HL",
    "4  5  ",
    "^C",
];

/// What a line says of one reply.
struct ReplyLine<'a> {
    /// Whatever stands before the program's own words.
    stamp: &'a str,
    name: &'a str,
    address: &'a str,
    seq: u32,
    round_trip_ms: Option<f32>,
}

/// Some locales write a decimal comma.
fn decimal(text: &str) -> Option<f64> {
    text.parse().or_else(|_| text.replace(',', ".").parse()).ok()
}

fn round_trip_ms(text: &str) -> Option<f32> {
    decimal(text).filter(|ms| (0.0..=LONGEST_ROUND_TRIP_MS).contains(ms)).map(|ms| ms as f32)
}

/// Like `[1700000000.25] 64 bytes from name (::1): icmp_seq=7 ttl=64 time=0.05 ms`.
fn ping_reply(line: &str) -> Option<ReplyLine<'_>> {
    let (before, after) = line.split_once("seq=")?;
    let round_trip_ms = match after.split_once(" ms") {
        Some((fields, _)) => Some(round_trip_ms(fields.rsplit_once(['=', '<'])?.1)?),
        // A ping of under 16 bytes has no room for its own time.
        None => after.rsplit_once(" ttl=")?.1.parse::<u8>().ok().map(|_| None)?,
    };
    // The words for "bytes", "from" and "time" depend on the language, so this goes by position.
    let source = before.trim_end_matches("icmp_").trim_end().trim_end_matches(',');
    let source = source.strip_suffix(':').unwrap_or(source);
    let (rest, last) = source.rsplit_once(' ')?;
    let (rest, name, address) = match last.strip_prefix('(').and_then(|it| it.strip_suffix(')')) {
        Some(address) => rest.rsplit_once(' ').map(|(rest, name)| (rest, name, address))?,
        None => (rest, last, last),
    };
    Some(ReplyLine {
        stamp: rest.rsplitn(4, ' ').nth(3).unwrap_or(""),
        name,
        address,
        seq: after.split(' ').next()?.parse().ok()?,
        round_trip_ms,
    })
}

/// Like `[1700000000.25] name : [7], 64 bytes, 0.05 ms (0.06 avg, 0% loss)`.
fn fping_reply(line: &str) -> Option<ReplyLine<'_>> {
    let (before, after) = line.split_once(" : [")?;
    let (seq, rest) = after.split_once("], ")?;
    let (stamp, name) = before.split_at(before.find("] ").map_or(0, |at| at + 1));
    Some(ReplyLine {
        stamp,
        name: name.split_whitespace().next()?,
        address: name.split_whitespace().next_back()?.trim_matches(['(', ')']),
        seq: seq.parse().ok()?,
        round_trip_ms: Some(round_trip_ms(rest.split_once(" ms")?.0.rsplit(' ').next()?)?),
    })
}

fn is_banner(line: &str) -> bool {
    let is_first = |at: usize| at == 0 || line[..at].ends_with(' ');
    line.find("PING").is_some_and(is_first) && (line.contains("bytes") || line.contains("56("))
}

pub(super) fn is_its_line(line: &str) -> bool {
    let marks = ["packets transmitted", "xmt/rcv/%", "], timed out", "icmp_seq="];
    ping_reply(line).or_else(|| fping_reply(line)).is_some()
        || is_banner(line)
        || marks.iter().any(|mark| line.contains(mark))
}

/// A trace so far.
struct PingReader<'a> {
    trace: Trace,
    run: Run,
    peers: PeerFilter<'a>,
    /// The name in the last banner, which replies need not repeat.
    target: String,
    dates: DateReader,
    has_summary: bool,
}

pub(super) fn read(path: &Path, hints: &TraceHints, notes: &mut Vec<String>) -> Result<Trace> {
    let mut reader = PingReader {
        trace: Trace {
            format: "the output of ping".into(),
            peer: None,
            transport: Transport::Datagrams,
            runs: Vec::new(),
            lost_at_end: 0,
        },
        run: Run::default(),
        peers: PeerFilter::new(hints.peer.as_deref()),
        target: String::new(),
        dates: DateReader::default(),
        has_summary: false,
    };
    let skipped = lines::read(path, |line| reader.take(line));
    notes.extend(skipped.context(format!("cannot read {}", path.display()))?);
    reader.end_run();
    let PingReader { mut trace, peers, dates, has_summary, .. } = reader;
    trace.peer = peers.finish(path)?;
    if dates.needs_order {
        return failed(format!(
            "{}: its dates could have the day or the month first; record with ping -D",
            path.display()
        ));
    }
    if trace.runs.is_empty() {
        let why = if has_summary && trace.lost_at_end == 0 {
            "has a summary, but no line for any reply. An average cannot show how long the gaps were; \
             record with ping -D and without -q"
        } else {
            "shows no reply"
        };
        return failed(format!("{} {why}", path.display()));
    }
    Ok(trace)
}

impl PingReader<'_> {
    fn end_run(&mut self) {
        let run = std::mem::take(&mut self.run);
        self.trace.runs.extend((!run.replies.is_empty()).then_some(run));
    }

    fn take(&mut self, line: &str) -> std::result::Result<(), String> {
        // A terminal echoes Ctrl-C, and `ping -a` rings its bell.
        let line = line.strip_prefix("^C").unwrap_or(line).trim_matches('\x07');
        let has_any = |marks: &[&str]| marks.iter().any(|mark| line.contains(mark));
        if let Some(reply) = ping_reply(line) {
            if !line.contains("(DUP!)") {
                return self.add(reply);
            }
        } else if let Some(reply) = fping_reply(line) {
            if self.run.replies.is_empty() {
                self.trace.format = "the output of fping".into();
            }
            return self.add(reply);
        } else if is_banner(line) {
            self.end_run();
            let target =
                line.split_once("PING ").and_then(|(_, rest)| rest.split([' ', '(']).next());
            self.target = target.unwrap_or("").into();
        } else if line.contains("packets transmitted") {
            self.summary(line);
        } else if line.contains("bytes from") && line.contains("seq=") {
            return Err("a reply without its round trip; the line may be cut short".into());
        } else if has_any(&LOSSES) {
            // With several peers, fping's line names the one that it is about.
            let peer = line.split_once(" : [").and_then(|(it, _)| it.split_whitespace().last());
            self.trace.lost_at_end += u64::from(peer.is_none_or(|it| self.peers.keeps(it, &[])));
        } else if !has_any(&REMARKS) && !line.is_empty() && !self.run.replies.is_empty() {
            return Err("not a line of ping's; it may be cut short".into());
        }
        self.has_summary |= line.contains("xmt/rcv");
        Ok(())
    }

    /// Only iputils ends it with `time 408ms`, which runs from its first ping to its last.
    fn summary(&mut self, line: &str) {
        let count =
            line.split_once(" packets transmitted").and_then(|(it, _)| it.rsplit(' ').next());
        self.run.pings = count.and_then(|count| count.parse().ok());
        let span_ms = line.rsplit_once("time ").and_then(|(_, it)| decimal(it.strip_suffix("ms")?));
        let both = span_ms.zip(self.run.pings.filter(|&pings| pings > 1));
        self.run.summary_interval = both.map(|(ms, pings)| ms * 1e6 / (pings - 1) as f64);
        self.has_summary = true;
        self.end_run();
    }

    fn add(&mut self, line: ReplyLine) -> std::result::Result<(), String> {
        if !self.peers.keeps(line.address, &[line.name, &self.target]) {
            return Ok(());
        }
        let stamp = line.stamp.trim().trim_end_matches(':').trim_matches(['[', ']']);
        let arrived = unix_time(stamp).or_else(|| self.dates.read(stamp));
        if self.run.replies.is_empty() {
            self.run.has_times = arrived.is_some();
        } else if self.run.has_times && arrived.is_none() {
            return Err("its time cannot be read".into());
        }
        self.trace.lost_at_end = 0;
        self.run.replies.push(Reply {
            arrived: arrived.filter(|_| self.run.has_times).unwrap_or(0),
            seq: Some(line.seq),
            round_trip_ms: line.round_trip_ms,
        });
        Ok(())
    }
}

/// A float holds it to a quarter of a microsecond, and these programs write none finer than one.
fn unix_time(stamp: &str) -> Option<i64> {
    let micros = (decimal(stamp)? * 1e6).round();
    (0.0..LATEST_TIME as f64 / 1000.0).contains(&micros).then(|| micros as i64 * 1000)
}
