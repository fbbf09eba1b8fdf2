//! The logs and traces that `replay` and `advise` are given, as one recording.

use super::reader;
use super::recording::{AckArrival, Recording, Transport};
use super::trace::flags::TraceHints;
use super::trace::{self, UnderstoodTrace};
use crate::render::page::ReportPage;
use crate::trial::launch::unnamed_file::UnnamedFile;
use kvnode::internal::base::cli::{Args, Context, Result, failed, usage};
use kvnode::internal::base::text::warn;
use kvnode::internal::base::timing::Timing;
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
    pub interval_ms: Option<u64>,
    pub timeout_ms: Option<u64>,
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

/// How each file was read, and any doubts about it, go to the page.
pub(super) fn load(args: &Args, given: GivenTiming, page: &mut ReportPage) -> Result<LoadedInput> {
    let hints = TraceHints::read(args, given.interval_ms)?;
    let mut files = Vec::new();
    let mut readings = Vec::new();
    let mut peers = BTreeSet::new();
    for operand in operands(args)? {
        let file = InputFile::open(operand).context(format!("cannot read {operand}"))?;
        if args.operands.is_empty() && fs::metadata(&file.path).is_ok_and(|meta| meta.len() == 0) {
            return usage(NO_FILE);
        }
        let mut notes = Vec::new();
        let read = read_one(&file.path, &hints, given, &mut notes);
        let notes = notes.iter().map(|note| file.rename_in(note));
        let UnderstoodTrace { recording, reading, peer } = match read {
            Ok(read) => read,
            Err(exit) => {
                notes.for_each(warn);
                return Err(exit.reworded(|why| file.rename_in(&why)));
            }
        };
        notes.for_each(|note| page.warning(note));
        readings.extend((recording.transport != Transport::Tcp).then(|| file.rename_in(&reading)));
        peers.extend(peer);
        files.push(recording);
    }
    if peers.len() > 1 {
        let peers = Vec::from_iter(peers).join("; ");
        page.warning(format!("the files are of different peers, and count as one link: {peers}"));
    }
    readings.iter().for_each(|reading| page.text(reading));
    Ok(LoadedInput { recording: Recording::joined(files), readings })
}

fn read_one(
    path: &Path,
    hints: &TraceHints,
    given: GivenTiming,
    notes: &mut Vec<String>,
) -> Result<UnderstoodTrace> {
    let name = path.display();
    let both = given.interval_ms.zip(given.timeout_ms);
    let fallback = both.map(|(interval_ms, timeout_ms)| Timing { interval_ms, timeout_ms });
    let mut log_notes = Vec::new();
    let mut read_log = || {
        reader::read(path, fallback, hints.peer.as_deref(), &mut log_notes)
            .context(format!("cannot read {name}"))
    };
    let recording = match trace::read(path, hints, notes) {
        Ok(Some(trace)) if has_a_gap(&trace.recording) => return Ok(trace),
        Ok(Some(_)) => return failed(format!("{name} has no two replies in a row")),
        Ok(None) => read_log()?,
        // A log may begin with so much other output that it looks like a table.
        Err(exit) => read_log().ok().filter(has_a_gap).ok_or(exit)?,
    };
    notes.extend(log_notes);
    if recording.segments.is_empty() && given.interval_ms.is_some() != given.timeout_ms.is_some() {
        return usage(format!(
            "{name} is no trace, and no log that states its timing; for a log that states none, give both \
             --hb_interval_ms and --hb_timeout_ms"
        ));
    } else if !has_a_gap(&recording) {
        let whose = hints.peer.as_ref().map_or(String::new(), |peer| format!(" from {peer}"));
        return failed(format!(
            "{name} has no two hb_ack_recv events{whose} in a row, apart in time and outside a fault. It \
             must be a detector's log, the output of ping or fping, the JSON of irtt client -o, or a table of times"
        ));
    }
    Ok(UnderstoodTrace { recording, reading: String::new(), peer: None })
}

fn has_a_gap(recording: &Recording) -> bool {
    let shows_a_gap = |pair: &[AckArrival]| pair[1].at > pair[0].at && !pair[1].excused;
    recording.segments.iter().any(|segment| segment.arrivals.windows(2).any(shows_a_gap))
}
