//! A map in a data folder, as `NAME.jsonl`: a first line with the format and the whole map, then a line
//! for each batch of changes. Each line is synced before the next is written, so a crash can tear only
//! the last.

use super::folder::LockedFolder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

const FORMAT: u64 = 1;
/// The file is written afresh when its changes outnumber the entries by this many.
const SPARE_CHANGES: usize = 1024;

/// What such a file holds.
pub type Entries<V> = HashMap<Arc<str>, V>;

/// The one field that the first line has in every format.
#[derive(Deserialize)]
struct Head {
    format: u64,
}

/// Any line. It has its entries under the file's name.
#[derive(Deserialize)]
struct Line<V> {
    #[serde(alias = "workers", alias = "dismissed", alias = "commands")]
    entries: Entries<V>,
    #[serde(default)]
    gone: Vec<Arc<str>>,
}

/// The file of one map, in a folder that this process has locked.
pub struct MapFile {
    folder: Arc<LockedFolder>,
    name: &'static str,
    /// `None` until it has been written whole, and again after a write has failed.
    end: Option<File>,
    appended_changes: usize,
}

/// A file, and what it held.
pub struct LoadedMap<V> {
    pub file: MapFile,
    pub entries: Entries<V>,
    /// The number of a last line that was unfinished, and left out.
    pub torn_line: Option<usize>,
}

/// False for a file that has been deleted, which would still take writes.
fn is_linked(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

impl MapFile {
    /// A file that is newer or damaged is refused, never reset.
    pub fn open<V: DeserializeOwned>(
        folder: Arc<LockedFolder>,
        name: &'static str,
    ) -> io::Result<LoadedMap<V>> {
        let contents = fs::read(folder.file(&format!("{name}.jsonl")));
        let file = Self { folder, name, end: None, appended_changes: 0 };
        let mut loaded = LoadedMap { file, entries: Entries::new(), torn_line: None };
        match contents {
            Ok(bytes) => loaded.read(&bytes)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(io::Error::other(format!("{name}.jsonl: {error}"))),
        }
        Ok(loaded)
    }

    /// Whether the file may differ from the map even in entries that have not changed.
    pub fn is_stale(&self) -> bool {
        self.end.is_none()
    }

    /// Makes the file say `entries`, of which `changed` are different since the last call.
    pub fn save<V: Serialize>(
        &mut self,
        entries: &Entries<V>,
        changed: HashSet<Arc<str>>,
    ) -> io::Result<()> {
        if changed.is_empty() && !self.is_stale() {
            return Ok(());
        }
        self.appended_changes += changed.len();
        let has_room = self.appended_changes < entries.len() + SPARE_CHANGES;
        let name = self.name;
        let Some(mut end) = self.end.take().filter(|end| has_room && is_linked(end)) else {
            let entries = serde_json::to_string(entries)?;
            let line = format!("{{\"format\":{FORMAT},\"{name}\":{entries}}}\n");
            let [name, draft] = ["jsonl", "new"].map(|ending| format!("{name}.{ending}"));
            self.end = Some(self.folder.replace(&name, &draft, line.as_bytes())?);
            self.appended_changes = 0;
            return Ok(());
        };
        let (here, gone): (Vec<_>, Vec<_>) =
            changed.iter().partition(|id| entries.contains_key(*id));
        let here: HashMap<_, _> = here.into_iter().map(|id| (id, &entries[id])).collect();
        let (here, gone) = (serde_json::to_string(&here)?, serde_json::to_string(&gone)?);
        end.write_all(format!("{{\"{name}\":{here},\"gone\":{gone}}}\n").as_bytes())?;
        end.sync_data()?;
        self.end = Some(end);
        Ok(())
    }
}

impl<V: DeserializeOwned> LoadedMap<V> {
    fn read(&mut self, bytes: &[u8]) -> io::Result<()> {
        let name = self.file.name;
        let damaged = |line: usize, why: serde_json::Error| {
            let advice = "Nothing was changed. Move the file away to start with an empty table";
            io::Error::other(format!("{name}.jsonl is damaged at line {line}: {why}. {advice}"))
        };
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_end();
        let mut lines = bytes.split(|&byte| byte == b'\n').zip(1..).peekable();
        let first = lines.peek().map_or(bytes, |(line, _)| line);
        let Head { format } = serde_json::from_slice(first).map_err(|error| damaged(1, error))?;
        if format > FORMAT {
            return Err(io::Error::other(format!(
                "{name}.jsonl has format {format}, and this kvnode reads up to {FORMAT}; upgrade \
                 kvnode. Nothing was changed"
            )));
        }
        while let Some((line, number)) = lines.next() {
            match serde_json::from_slice(line) {
                Ok(Line { entries, gone }) => {
                    self.entries.extend(entries);
                    gone.iter().for_each(|id| _ = self.entries.remove(id));
                }
                Err(_) if number > 1 && lines.peek().is_none() => self.torn_line = Some(number),
                Err(error) => return Err(damaged(number, error)),
            }
        }
        Ok(())
    }
}
