//! A data folder that one process has to itself.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Opens for writing. A file that this creates is for its owner alone, whoever made the folder.
pub fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.write(true).mode(0o600);
    options
}

/// These permissions, less those of "others". A group's stay, as for backups.
pub fn without_others(permissions: Permissions) -> Permissions {
    Permissions::from_mode(permissions.mode() & !0o007)
}

/// A folder that is locked until this is dropped or the process ends.
pub struct LockedFolder {
    path: PathBuf,
    lock: File,
}

impl LockedFolder {
    /// Creates the folder if need be.
    pub fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let lock = private_file().create(true).append(true).open(path.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(
                io::ErrorKind::ResourceBusy,
                "it is locked by another running node; give each its own",
            ),
            TryLockError::Error(error) => error,
        })?;
        Ok(Self { path: path.into(), lock })
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Replaces a file by way of `draft`, so that a crash leaves the old contents or the new.
    /// Returns it, open at its end.
    pub fn replace(&self, name: &str, draft: &str, contents: &[u8]) -> io::Result<File> {
        let draft = self.file(draft);
        let mut file = private_file().create(true).truncate(true).open(&draft)?;
        if let Ok(replaced) = self.file(name).metadata() {
            file.set_permissions(without_others(replaced.permissions()))?;
        }
        if let Err(error) = file.write_all(contents).and_then(|()| file.sync_all()) {
            // On a full disk, others need the room.
            let _ = fs::remove_file(&draft);
            return Err(error);
        }
        fs::rename(&draft, self.file(name))?;
        File::open(&self.path)?.sync_all()?;
        Ok(file)
    }
}

impl Drop for LockedFolder {
    /// Closing is not enough while a child that is being started still shares the descriptor.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}
