//! The logs and traces that `replay` and `advise` are given, as one recording.

use crate::render::page::ReportPage;
use fdlab_replay::reader;
use fdlab_replay::recording::{AckArrival, Recording};
use fdlab_replay::trace::flags::TraceHints;
use fdlab_replay::trace::heartbeats::{self, NamedTrace};
use fdlab_replay::trace::{self, Trace};
use fdlab_rig::launch::unnamed_file::UnnamedFile;
use kvnode_support::cli::{Args, Context, Result, failed, usage};
use kvnode_support::terminal::warn;
use kvnode_values::millis::Millis;
use kvnode_values::timing::Timing;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

const STANDARD_INPUT: &str = "-";
const NO_FILE: &str =
    "name a detector's log such as A.jsonl, the output of ping, or - for standard input";

/// What the flags say of the recorder. It counts only where a file does not say.
#[derive(Clone, Copy)]
pub(super) struct GivenTiming {
    pub interval_ms: Option<Millis>,
    pub timeout_ms: Option<Millis>,
}

/// All the files of a command.
pub(super) struct LoadedInput {
    pub recording: Recording,
    /// How each trace was understood.
    pub readings: Vec<String>,
}

/// A file that can be read more than once.
struct InputFile {
    name: String,
    path: PathBuf,
    /// Of what came through a pipe.
    _copy: Option<UnnamedFile>,
}

impl InputFile {
    fn open(operand: &str) -> io::Result<Self> {
        let (name, mut pipe): (&str, Box<dyn Read>) = match operand {
            STANDARD_INPUT => ("standard input", Box::new(io::stdin())),
            _ if fs::metadata(operand)?.is_file() => {
                return Ok(Self { name: operand.into(), path: operand.into(), _copy: None });
            }
            _ => (operand, Box::new(File::open(operand)?)),
        };
        let mut copy = UnnamedFile::new()?;
        io::copy(&mut pipe, &mut copy.0)?;
        Ok(Self { name: name.into(), path: copy.path(), _copy: Some(copy) })
    }

    /// A message about a copy should name what was copied.
    fn rename_in(&self, text: &str) -> String {
        text.replace(&*self.path.to_string_lossy(), &self.name)
    }
}

fn operands(args: &Args) -> Result<Vec<&str>> {
    if args.operands.is_empty() {
        return if io::stdin().is_terminal() { usage(NO_FILE) } else { Ok(vec![STANDARD_INPUT]) };
    }
    let mut seen = BTreeSet::new();
    for operand in &args.operands {
        if !seen.insert(fs::canonicalize(operand).unwrap_or(operand.into())) {
            return usage(format!(
                "{operand} is named twice, which would count its evidence twice"
            ));
        }
    }
    Ok(args.operands.iter().map(String::as_str).collect())
}

/// What one file holds.
enum Content {
    Log(Recording),
    Trace(Trace),
}

/// How each file was read, and any doubts about it, go to the page.
pub(super) fn load(args: &Args, given: GivenTiming, page: &mut ReportPage) -> Result<LoadedInput> {
    let mut notes = Vec::new();
    let loaded = read_all(args, given, &mut notes).inspect_err(|_| notes.iter().for_each(warn))?;
    notes.into_iter().for_each(|note| page.warning(note));
    loaded.readings.iter().for_each(|reading| page.text(reading));
    Ok(loaded)
}

fn read_all(args: &Args, given: GivenTiming, notes: &mut Vec<String>) -> Result<LoadedInput> {
    let hints = TraceHints::read(args, given.interval_ms)?;
    let (mut recordings, mut traces) = (Vec::new(), Vec::new());
    for operand in operands(args)? {
        let file = InputFile::open(operand).context(format!("cannot read {operand}"))?;
        if fs::metadata(&file.path).is_ok_and(|meta| meta.len() == 0) {
            match args.operands.len() {
                0 => return usage(NO_FILE),
                1 => return failed(format!("{} is empty; {NO_FILE}", file.name)),
                _ => notes.push(format!("{} is empty", file.name)),
            }
            continue;
        }
        let mut own_notes = Vec::new();
        let content = read_one(&file.path, &hints, given, &mut own_notes);
        notes.extend(own_notes.iter().map(|note| file.rename_in(note)));
        match content.map_err(|exit| exit.reworded(|why| file.rename_in(&why)))? {
            Content::Log(recording) => recordings.push(recording),
            Content::Trace(trace) => traces.push(NamedTrace { name: file.name, trace }),
        }
    }
    let peers: BTreeSet<_> = traces.iter().filter_map(|it| it.trace.peer.as_deref()).collect();
    if peers.len() > 1 {
        let peers = Vec::from_iter(peers).join("; ");
        notes.push(format!("the files are of different peers, and count as one link: {peers}"));
    }
    let mut readings = Vec::new();
    if !traces.is_empty() {
        let understood = heartbeats::understand(traces, &hints, notes)?;
        recordings.push(understood.recording);
        readings = understood.readings;
    }
    let recording = Recording::joined(recordings);
    if !has_a_gap(&recording) {
        return failed("no file has two replies in a row");
    }
    Ok(LoadedInput { recording, readings })
}

fn read_one(
    path: &Path,
    hints: &TraceHints,
    given: GivenTiming,
    notes: &mut Vec<String>,
) -> Result<Content> {
    let name = path.display();
    let both = given.interval_ms.zip(given.timeout_ms);
    let fallback = both.map(|(interval_ms, timeout_ms)| Timing { interval_ms, timeout_ms });
    let mut log_notes = Vec::new();
    let mut read_log = || {
        reader::read(path, fallback, hints.peer.as_deref(), &mut log_notes)
            .context(format!("cannot read {name}"))
    };
    let recording = match trace::read(path, hints, notes) {
        Ok(Some(trace)) => return Ok(Content::Trace(trace)),
        Ok(None) => read_log()?,
        // A log may begin with so much other output that it looks like something else.
        Err(exit) => read_log().ok().filter(has_a_gap).ok_or(exit)?,
    };
    notes.extend(log_notes);
    if recording.segments.is_empty() && given.interval_ms.is_some() != given.timeout_ms.is_some() {
        return usage(format!(
            "{name} is a detector's log that does not state its timing; give both --hb_interval_ms and \
             --hb_timeout_ms"
        ));
    } else if !has_a_gap(&recording) {
        let whose = hints.peer.as_ref().map_or(String::new(), |peer| format!(" from {peer}"));
        return failed(format!(
            "{name} is read as a detector's log, and has no two hb_ack_recv events{whose} in a row, apart \
             in time and outside a fault"
        ));
    }
    Ok(Content::Log(recording))
}

fn has_a_gap(recording: &Recording) -> bool {
    let shows_a_gap = |pair: &[AckArrival]| pair[1].at > pair[0].at && !pair[1].excused;
    recording.segments.iter().any(|segment| segment.arrivals.windows(2).any(shows_a_gap))
}
