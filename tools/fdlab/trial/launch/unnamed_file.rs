//! A temporary file that nothing can leave behind.

use kvnode::internal::base::rng::Rng;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

/// A file that is in no folder. It ends with this value, or with the process.
pub(crate) struct UnnamedFile(pub File);

impl UnnamedFile {
    pub(crate) fn new() -> io::Result<Self> {
        let path = std::env::temp_dir().join(format!("fdlab-{:016x}", Rng::from_entropy().bits()));
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        fs::remove_file(path).map(|()| Self(file))
    }

    /// Where any process of this user can open it.
    pub(crate) fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
}
