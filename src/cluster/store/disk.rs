//! redb, as replication's ordered map.

use crate::cluster::replication::State;
use crate::cluster::replication::storage::{Read, Span, Visit, Write};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use std::io;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
/// The kernel's page cache holds the rest, and gives it back under pressure.
const CACHE_BYTES: usize = 32 * 1024 * 1024;

fn failure(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}

struct Rows<T> {
    table: T,
    written: bool,
}

impl<T: ReadableTable<Bytes, Bytes>> Read for Rows<T> {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.table.get(key).map_err(failure)?.iter().for_each(|value| take(value.value()));
        Ok(())
    }

    fn scan(&self, span: Span, backwards: bool, visit: Visit) -> io::Result<()> {
        let mut range = self.table.range::<&[u8]>(span).map_err(failure)?;
        while let Some((key, value)) =
            if backwards { range.next_back() } else { range.next() }.transpose().map_err(failure)?
        {
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

impl Write for Rows<redb::Table<'_, Bytes, Bytes>> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.written = true;
        self.table.insert(key, value).map(drop).map_err(failure)
    }

    fn remove(&mut self, key: &[u8]) -> io::Result<()> {
        self.written = true;
        self.table.remove(key).map(drop).map_err(failure)
    }
}

pub struct Disk {
    path: PathBuf,
    /// `None` once closed, or while it cannot be opened again.
    database: RwLock<Option<Database>>,
}

fn open(path: &Path, check: bool) -> io::Result<Database> {
    let attempt = || {
        let mut database =
            Database::builder().set_cache_size(CACHE_BYTES).open(path).map_err(failure)?;
        // redb trusts a file that was closed cleanly, and would serve a damaged page.
        if check && !database.check_integrity().map_err(failure)? {
            return Err(io::Error::other("its checksums do not match"));
        }
        Ok(database)
    };
    catch_unwind(attempt).unwrap_or_else(|_| Err(io::Error::other("it is not a whole redb file")))
}

impl Disk {
    pub fn create(path: &Path, state: &State) -> io::Result<()> {
        let database = Some(Database::create(path).map_err(failure)?).into();
        Self { path: path.into(), database }.write(|rows| state.store(rows)).map(drop)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), database: Some(open(path, true)?).into() })
    }

    /// After an I/O error redb does nothing more until it is opened again.
    pub fn reopen(&self) -> io::Result<()> {
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        *database = None;
        *database = Some(open(&self.path, false)?);
        Ok(())
    }

    pub fn close(&self) {
        *self.database.write().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> io::Result<T>) -> io::Result<T> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        work(database.as_ref().ok_or_else(|| io::Error::other("the store is closed"))?)
    }

    /// Reads what was last committed.
    pub fn read<T>(&self, work: impl Fn(&dyn Read) -> io::Result<T>) -> io::Result<T> {
        let attempt = || {
            self.with(|database| {
                let table =
                    database.begin_read().map_err(failure)?.open_table(ROWS).map_err(failure)?;
                work(&Rows { table, written: false })
            })
        };
        // A read that met a failed commit succeeds once the committer has reopened the file.
        attempt().or_else(|_| {
            std::thread::sleep(Duration::from_millis(100));
            attempt()
        })
    }

    /// One transaction, on disk when this returns. Also says whether it wrote anything.
    pub fn write<T>(
        &self,
        work: impl FnOnce(&mut dyn Write) -> io::Result<T>,
    ) -> io::Result<(T, bool)> {
        self.with(|database| {
            let transaction = database.begin_write().map_err(failure)?;
            let mut rows =
                Rows { table: transaction.open_table(ROWS).map_err(failure)?, written: false };
            let (result, written) = (work(&mut rows)?, rows.written);
            drop(rows);
            if written {
                transaction.commit().map_err(failure)
            } else {
                transaction.abort().map_err(failure)
            }?;
            Ok((result, written))
        })
    }

    pub fn file_bytes(&self) -> u64 {
        self.path.metadata().map_or(0, |meta| meta.len())
    }

    pub fn free_bytes(&self) -> u64 {
        let free = nix::sys::statvfs::statvfs(&self.path)
            .map(|stats| u128::from(stats.blocks_available()) * u128::from(stats.fragment_size()));
        free.ok().and_then(|bytes| bytes.try_into().ok()).unwrap_or(u64::MAX)
    }
}
