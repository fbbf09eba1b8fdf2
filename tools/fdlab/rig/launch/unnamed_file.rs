//! A temporary file that nothing can leave behind.

use kvnode_values::rng::Rng;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

/// A file that is in no folder. It ends with this value, or with the process.
pub struct UnnamedFile(pub File);

impl UnnamedFile {
    pub fn new() -> io::Result<Self> {
        let path = std::env::temp_dir().join(format!("fdlab-{:016x}", Rng::from_entropy().bits()));
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        fs::remove_file(path).map(|()| Self(file))
    }

    /// Up to `most_bytes` from its start, however far a writer has moved the shared position.
    pub(crate) fn text(&self, most_bytes: u64) -> io::Result<String> {
        let mut bytes = Vec::new();
        File::open(self.path())?.take(most_bytes).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Where any process of this user can open it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }
}
