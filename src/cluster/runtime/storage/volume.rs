//! What the store asks of a file system. Tests put a faulty one in its place.

use super::disk::STORE;
use kvnode_support::disk::folder::{private_file, without_others};
use kvnode_support::os::file as os_file;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

const READ_AHEAD_BYTES: usize = 1024 * 1024;
/// The unit of `st_blocks`.
const BLOCK_BYTES: u64 = 512;

/// The two sizes of a file. They differ because redb extends its file with holes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileSize {
    pub length: u64,
    /// What it takes of the disk.
    pub allocated: u64,
}

/// One folder on a disk.
pub(crate) trait Volume: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>>;

    /// An empty file, in place of any that had the name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the names durable.
    fn sync(&self) -> io::Result<()>;

    /// `u64::MAX` if the file system does not say.
    fn free_bytes(&self) -> u64;
}

/// An open file of a volume.
pub(crate) trait VolumeFile: Send + Sync {
    fn size(&self) -> io::Result<FileSize>;

    /// How many of the first `length` bytes take no space yet.
    fn holes_within(&self, length: u64) -> u64;

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;

    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Makes an empty file this long, with no holes.
    fn allocate(&self, length: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// Replaces the kernel's cached pages with what is really on the disk.
    fn reload(&self) -> io::Result<()>;
}

/// A real directory.
pub(crate) struct Directory(pub PathBuf);

impl Volume for Directory {
    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let file = File::options().read(true).write(true).open(self.0.join(name))?;
        // Only its owner can change them, and it may be a copy with any.
        let _ = file.set_permissions(without_others(file.metadata()?.permissions()));
        Ok(Arc::new(file))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let _ = self.remove(name);
        Ok(Arc::new(private_file().read(true).create_new(true).open(self.0.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let from = self.0.join(from);
        let to = self.0.join(to);
        if let Ok(replaced) = to.metadata() {
            fs::set_permissions(&from, replaced.permissions())?;
        }
        fs::rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }

    fn free_bytes(&self) -> u64 {
        // The store's file grows by doubling, so it is sure of only half of a limit on its length.
        let under_limit = os_file::length_limit().map(|limit| {
            let blocks = fs::metadata(self.0.join(STORE)).map_or(0, |file| file.blocks());
            (limit / 2).saturating_sub(blocks * BLOCK_BYTES)
        });
        os_file::free_bytes(&self.0).into_iter().chain(under_limit).min().unwrap_or(u64::MAX)
    }
}

impl VolumeFile for File {
    fn size(&self) -> io::Result<FileSize> {
        let metadata = self.metadata()?;
        Ok(FileSize { length: metadata.len(), allocated: metadata.blocks() * BLOCK_BYTES })
    }

    fn holes_within(&self, length: u64) -> u64 {
        os_file::holes_within(self, length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(out, offset)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn allocate(&self, length: u64) -> io::Result<()> {
        os_file::allocate(self, length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn reload(&self) -> io::Result<()> {
        os_file::drop_cache(self)?;
        // One pass in order is far quicker than the scattered reads of the check that follows.
        io::copy(&mut BufReader::with_capacity(READ_AHEAD_BYTES, self), &mut io::sink()).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_system_that_reports_no_size_is_not_taken_to_be_full() {
        assert_eq!(Directory("/proc".into()).free_bytes(), u64::MAX);
    }

    #[test]
    fn holes_are_counted_up_to_the_given_length() {
        const MB: u64 = 1 << 20;
        let directory = Directory(std::env::temp_dir());
        let name = format!("kvnode-holes-{}", std::process::id());
        let file = directory.create(&name).unwrap();
        directory.remove(&name).unwrap();
        file.set_length(16 * MB).unwrap();
        for start in [0, 6 * MB] {
            file.write(start, &vec![1; 2 * MB as usize]).unwrap();
        }
        let holes = [2, 3, 8, 16].map(|length| file.holes_within(length * MB));
        assert_eq!(holes, [0, MB, 4 * MB, 12 * MB]);
    }
}
