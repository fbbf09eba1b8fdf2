//! Stands between redb and its file, so that a failed write or sync can be undone.
//!
//! When a sync fails, Linux marks the pages clean and keeps serving them from its cache, though
//! they may never reach the disk. So nothing written since the last good sync can be trusted. redb
//! overwrites only its header in place, and everything that an older header points to is still
//! there. Writing the last synced header again therefore discards the failed commit whole.

use super::volume::{FileSize, VolumeFile};
use kvnode_support::thread::lock;
use std::sync::{Arc, Mutex};
use std::{fmt, io};

/// One sector, which holds redb's header.
const HEADER_BYTES: u64 = 512;
/// The byte of the header that holds its flags, and the one that says that the latest commit was whole
/// before the header named it.
const FLAGS_AT: usize = 9;
const TWO_PHASE_COMMIT: u8 = 4;
/// A transaction that has written this much is synced early, to bound the copy in memory.
const UNSYNCED_BYTES: usize = 8 * 1024 * 1024;
/// After a failure, redb may write this much into memory before it is told.
const STRANDED_BYTES: usize = 64 * 1024 * 1024;

/// A write that is not known to be on the disk.
struct UnsyncedWrite {
    offset: u64,
    data: Vec<u8>,
}

/// Copies the part of `data`, which lies at `data_offset` in the file, that `out` covers.
fn copy_overlap(data_offset: u64, data: &[u8], out_offset: u64, out: &mut [u8]) {
    let start = data_offset.max(out_offset);
    let end = (data_offset + data.len() as u64).min(out_offset + out.len() as u64);
    if start < end {
        let span = |offset: u64| (start - offset) as usize..(end - offset) as usize;
        out[span(out_offset)].copy_from_slice(&data[span(data_offset)]);
    }
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

/// What a guard remembers. Its lock is never held across I/O, so a hung write stops no read.
#[derive(Default)]
struct GuardState {
    /// The length that redb believes in.
    length: u64,
    /// The real length, which stops following after a failure.
    file_length: u64,
    unsynced: Vec<UnsyncedWrite>,
    unsynced_bytes: usize,
    /// Kept back until the sync, so that a failed write of a page never reaches the header.
    next_header: Option<Vec<u8>>,
    synced_header: Vec<u8>,
    headers_synced: u64,
    /// A later header than `synced_header` may be on the disk.
    header_in_doubt: bool,
    failure: Option<io::Error>,
}

/// redb's file. From the first failure on, writes go only to memory and seem to succeed: if redb
/// saw the error it would refuse reads as well. So after each transaction, ask for `failure`.
#[derive(Clone)]
pub(super) struct GuardedFile {
    file: Arc<dyn VolumeFile>,
    state: Arc<Mutex<GuardState>>,
}

impl GuardedFile {
    /// The file's present contents must be durable.
    pub(super) fn new(file: Arc<dyn VolumeFile>) -> io::Result<Self> {
        let length = file.size()?.length;
        let mut synced_header = vec![0; length.min(HEADER_BYTES) as usize];
        file.read(0, &mut synced_header)?;
        let state = GuardState { length, file_length: length, synced_header, ..Default::default() };
        Ok(Self { file, state: Arc::new(Mutex::new(state)) })
    }

    /// Why the file is no longer written to.
    pub(super) fn failure(&self) -> Option<io::Error> {
        lock(&self.state).failure.as_ref().map(copy_of)
    }

    /// Lets no later write reach the file. The first cause is the one that is kept.
    pub(super) fn stop(&self, cause: &io::Error) {
        lock(&self.state).failure.get_or_insert_with(|| copy_of(cause));
    }

    /// Rises with each commit that is safely on the disk.
    pub(super) fn commits(&self) -> u64 {
        lock(&self.state).headers_synced
    }

    /// Whether a failed commit might yet be found on the disk.
    pub(super) fn is_in_doubt(&self) -> bool {
        lock(&self.state).header_in_doubt
    }

    /// After a failure: returns the disk to the last good commit, ready to be opened again.
    pub(super) fn roll_back(&self) -> io::Result<()> {
        let header = lock(&self.state).synced_header.clone();
        self.file.write(0, &header)?;
        self.file.sync()?;
        lock(&self.state).header_in_doubt = false;
        Ok(())
    }

    pub(super) fn size(&self) -> FileSize {
        self.file.size().unwrap_or_default()
    }

    pub(super) fn holes_within(&self, length: u64) -> u64 {
        self.file.holes_within(length)
    }

    /// Does `operation` unless an earlier one has failed. True if it was done and succeeded.
    fn attempt(&self, operation: impl FnOnce() -> io::Result<()>) -> bool {
        let stopped = lock(&self.state).failure.is_some();
        !stopped && operation().inspect_err(|error| self.stop(error)).is_ok()
    }

    fn sync_pages(&self) -> bool {
        let synced = self.attempt(|| self.file.sync());
        if synced {
            let mut state = lock(&self.state);
            state.unsynced.clear();
            state.unsynced_bytes = 0;
        }
        synced
    }

    /// redb takes a latest commit with a bad checksum for one that a crash cut short, and silently drops it.
    /// This one has been synced, so its header may say that it is whole, and damage is then an error.
    /// That needs no sync of its own: until the kernel writes it, the header on the disk is good too.
    fn vouch_for(&self, mut header: Vec<u8>) -> Vec<u8> {
        header[FLAGS_AT] |= TWO_PHASE_COMMIT;
        self.attempt(|| self.file.write(0, &header));
        header
    }

    /// A read of what is partly in memory alone.
    fn read_patched(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let file_length = lock(&self.state).file_length;
        let in_file = file_length.saturating_sub(offset).min(out.len() as u64) as usize;
        out[in_file..].fill(0);
        self.file.read(offset.min(file_length), &mut out[..in_file])?;
        let state = lock(&self.state);
        for write in &state.unsynced {
            copy_overlap(write.offset, &write.data, offset, out);
        }
        copy_overlap(0, state.next_header.as_ref().unwrap_or(&state.synced_header), offset, out);
        Ok(())
    }
}

impl redb::StorageBackend for GuardedFile {
    fn len(&self) -> io::Result<u64> {
        Ok(lock(&self.state).length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let state = lock(&self.state);
        if offset.saturating_add(out.len() as u64) > state.length {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "it is cut short"));
        }
        let patched = state.failure.is_some() || offset < HEADER_BYTES;
        drop(state);
        let result =
            if patched { self.read_patched(offset, out) } else { self.file.read(offset, out) };
        result.inspect_err(|error| self.stop(error))
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        let done = self.attempt(|| self.file.set_length(length));
        let mut state = lock(&self.state);
        state.length = length;
        if done {
            state.file_length = length;
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.state);
        if offset == 0 {
            state.next_header = Some(data.into());
            return Ok(());
        }
        if let Some(failure) = &state.failure
            && state.unsynced_bytes > STRANDED_BYTES
        {
            return Err(copy_of(failure));
        }
        state.unsynced.push(UnsyncedWrite { offset, data: data.into() });
        state.unsynced_bytes += data.len();
        let sync_early = state.unsynced_bytes >= UNSYNCED_BYTES;
        drop(state);
        if self.attempt(|| self.file.write(offset, data)) && sync_early {
            self.sync_pages();
        }
        Ok(())
    }

    fn sync_data(&self) -> io::Result<()> {
        let header = lock(&self.state).next_header.clone();
        if let Some(header) = &header {
            self.attempt(|| {
                lock(&self.state).header_in_doubt = true;
                self.file.write(0, header)
            });
        }
        if self.sync_pages()
            && let Some(header) = header
        {
            let header = self.vouch_for(header);
            let mut state = lock(&self.state);
            state.synced_header = header;
            state.next_header = None;
            state.headers_synced += 1;
            state.header_in_doubt = false;
        }
        Ok(())
    }
}

impl fmt::Debug for GuardedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("GuardedFile")
    }
}
