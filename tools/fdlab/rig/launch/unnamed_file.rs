//! A temporary file that nothing can leave behind.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

/// A file that is in no folder. It ends with this value, or with the process.
pub struct UnnamedFile(pub File);

impl UnnamedFile {
    pub fn new() -> io::Result<Self> {
        tempfile::tempfile().map(Self)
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
