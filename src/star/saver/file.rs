//! `workers.jsonl`: a first line with the format and the whole table, then a line for each batch of
//! changes. Each line is synced before the next is written, so a crash can tear only the last.

use crate::base::folder::LockedFolder;
use crate::star::table::KnownWorkers;
use crate::wire::message::write_line;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

const FORMAT: u64 = 1;
const NAME: &str = "workers.jsonl";
const DRAFT: &str = "workers.new";
const MEMBER_FILES: [&str; 2] = ["member.json", "store.redb"];
/// The file is written afresh when its changes outnumber the workers by this many.
const SPARE_CHANGES: usize = 1024;

/// The one field that the first line has in every format.
#[derive(Deserialize)]
struct Head {
    format: u64,
}

/// The first line.
#[derive(Serialize, Deserialize)]
struct WholeTable<T> {
    format: u64,
    workers: T,
}

/// Any later line.
#[derive(Default, Serialize, Deserialize)]
struct Batch {
    workers: KnownWorkers,
    gone: Vec<Arc<str>>,
}

/// The table's file, in a folder that this process has locked.
pub(super) struct TableFile {
    folder: LockedFolder,
    /// `None` until it has been written whole, and again after a write has failed.
    end: Option<File>,
    appended_changes: usize,
}

/// What a leader's data folder held.
pub(super) struct LoadedTable {
    pub file: TableFile,
    pub workers: KnownWorkers,
    /// The number of a last line that was unfinished, and left out.
    pub torn_line: Option<usize>,
}

fn damaged(line: usize, why: impl std::fmt::Display) -> io::Error {
    let advice = "Nothing was changed. Move the file away to start with an empty table";
    io::Error::other(format!("{NAME} is damaged at line {line}: {why}. {advice}"))
}

/// False for a file that has been deleted, which would still take writes.
fn is_linked(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

impl TableFile {
    /// A folder that is in use, a member's, newer or damaged is refused, never reset.
    pub(super) fn open(path: &Path) -> io::Result<LoadedTable> {
        if let Some(name) = MEMBER_FILES.iter().find(|name| path.join(name).exists()) {
            let why = format!("it is a member's folder, with {name}; give the leader its own");
            return Err(io::Error::other(why));
        }
        let folder = LockedFolder::open(path)?;
        let contents = fs::read(folder.file(NAME));
        let file = Self { folder, end: None, appended_changes: 0 };
        let mut loaded = LoadedTable { file, workers: KnownWorkers::new(), torn_line: None };
        match contents {
            Ok(bytes) => loaded.read(&bytes)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(io::Error::other(format!("{NAME}: {error}"))),
        }
        Ok(loaded)
    }

    /// Whether the file may differ from the table even in workers that have not changed.
    pub(super) fn is_stale(&self) -> bool {
        self.end.is_none()
    }

    /// Makes the file say `workers`, of which `changed` are different since the last call.
    pub(super) fn save(
        &mut self,
        workers: &KnownWorkers,
        changed: HashSet<Arc<str>>,
    ) -> io::Result<()> {
        self.appended_changes += changed.len();
        let has_room = self.appended_changes < workers.len() + SPARE_CHANGES;
        let mut line = Vec::new();
        let Some(mut end) = self.end.take().filter(|end| has_room && is_linked(end)) else {
            write_line(&WholeTable { format: FORMAT, workers }, &mut line);
            self.end = Some(self.folder.replace(NAME, DRAFT, &line)?);
            self.appended_changes = 0;
            return Ok(());
        };
        let mut batch = Batch::default();
        for id in changed {
            match workers.get(&id) {
                Some(&generation) => _ = batch.workers.insert(id, generation),
                None => batch.gone.push(id),
            }
        }
        write_line(&batch, &mut line);
        end.write_all(&line)?;
        end.sync_data()?;
        self.end = Some(end);
        Ok(())
    }
}

impl LoadedTable {
    fn read(&mut self, bytes: &[u8]) -> io::Result<()> {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_end();
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let first = lines.next().unwrap_or_default();
        let Head { format } = serde_json::from_slice(first).map_err(|error| damaged(1, error))?;
        if format > FORMAT {
            return Err(io::Error::other(format!(
                "{NAME} has format {format}, and this kvnode reads up to {FORMAT}; upgrade \
                 kvnode. Nothing was changed"
            )));
        }
        WholeTable { workers: self.workers, .. } =
            serde_json::from_slice(first).map_err(|error| damaged(1, error))?;
        let mut lines = lines.zip(2..).peekable();
        while let Some((line, number)) = lines.next() {
            match serde_json::from_slice(line) {
                Ok(Batch { workers, gone }) => {
                    self.workers.extend(workers);
                    gone.iter().for_each(|id| _ = self.workers.remove(id));
                }
                Err(_) if lines.peek().is_none() => self.torn_line = Some(number),
                Err(error) => return Err(damaged(number, error)),
            }
        }
        Ok(())
    }
}
