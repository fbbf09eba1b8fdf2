//! What `std` cannot ask of a file.

use super::clock::Nanos;
use super::socket::await_readable;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise, posix_fallocate};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Whence, lseek};
use std::fs::File;
use std::io;
use std::path::Path;

/// The space that this user may still take on the file system of a path, if it says.
pub fn free_bytes(path: &Path) -> Option<u64> {
    // Some, such as ramfs and many on FUSE, give zeros for everything.
    let stats = nix::sys::statvfs::statvfs(path).ok().filter(|stats| stats.blocks() > 0)?;
    (u128::from(stats.blocks_available()) * u128::from(stats.fragment_size())).try_into().ok()
}

/// The greatest length that this process may give a file (`ulimit -f`), if there is one.
pub fn length_limit() -> Option<u64> {
    let (soft, _) = getrlimit(Resource::RLIMIT_FSIZE).ok()?;
    (soft != libc::RLIM_INFINITY).then_some(soft)
}

/// How many of its first `length` bytes have no blocks on the disk.
pub fn holes_within(file: &File, length: u64) -> u64 {
    let seek = |from: u64, whence| {
        lseek(file, from as libc::off_t, whence).map_or(length, |at| (at as u64).min(length))
    };
    let mut holes = 0;
    let mut data = 0;
    while data < length {
        let hole = seek(data, Whence::SeekHole);
        data = seek(hole, Whence::SeekData).max(hole + 1);
        holes += data.min(length) - hole;
    }
    holes
}

/// Gives its first `length` bytes their blocks.
pub fn allocate(file: &File, length: u64) -> io::Result<()> {
    Ok(posix_fallocate(file, 0, length as libc::off_t)?)
}

/// Has the kernel forget the clean pages that it has cached.
pub fn drop_cache(file: &File) -> io::Result<()> {
    Ok(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED)?)
}

/// Tells of writes to one file.
pub struct FileChanges(Inotify);

impl FileChanges {
    pub fn of(path: &Path) -> io::Result<Self> {
        let changes = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        changes.add_watch(path, AddWatchFlags::IN_MODIFY)?;
        Ok(Self(changes))
    }

    /// Returns once it has been written to since the last wait, or at `until`.
    pub fn wait(&self, until: Nanos) {
        await_readable(&self.0, until);
        let _ = self.0.read_events();
    }
}
