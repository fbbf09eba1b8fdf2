//! The log's file, written in whole lines.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The file or stdout that the log goes to. A failed write leaves no half line if it can help it.
pub(crate) struct LogFile {
    file: File,
    path: Option<PathBuf>,
    /// The file ends in the middle of a line, so the next write starts a new one.
    torn: bool,
}

/// A write that failed after `written` bytes of whole lines.
pub(crate) struct PartialWrite {
    pub written: usize,
    pub error: io::Error,
}

impl LogFile {
    pub(crate) fn open(path: Option<&Path>) -> io::Result<Self> {
        let Some(path) = path else {
            let file = io::stdout().as_fd().try_clone_to_owned()?.into();
            return Ok(Self { file, path: None, torn: false });
        };
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }
        let file = File::options().append(true).create(true).open(path)?;
        Ok(Self { file, path: Some(path.into()), torn: ends_mid_line(path) })
    }

    pub(crate) fn reopen(&mut self) -> io::Result<()> {
        *self = Self::open(self.path.as_deref())?;
        Ok(())
    }

    pub(crate) fn name(&self) -> String {
        self.path.as_ref().map_or("stdout".into(), |path| path.display().to_string())
    }

    pub(crate) fn write(&mut self, lines: &[u8]) -> Result<(), PartialWrite> {
        if self.torn {
            self.file.write_all(b"\n").map_err(|error| PartialWrite { written: 0, error })?;
            self.torn = false;
        }
        let mut done = 0;
        while done < lines.len() {
            let error = match self.file.write(&lines[done..]) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(count) => {
                    done += count;
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            let written = lines[..done].iter().rposition(|&b| b == b'\n').map_or(0, |at| at + 1);
            self.torn = done > written && self.truncate_by((done - written) as u64).is_err();
            return Err(PartialWrite { written, error });
        }
        Ok(())
    }

    fn truncate_by(&mut self, bytes: u64) -> io::Result<()> {
        let length = self.file.metadata()?.len();
        match length.checked_sub(bytes) {
            // Only a file that we opened is known to be in append mode.
            Some(whole) if self.path.is_some() => self.file.set_len(whole),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

fn ends_mid_line(path: &Path) -> bool {
    let length = fs::metadata(path).ok().filter(|meta| meta.is_file()).map_or(0, |meta| meta.len());
    let mut last = [b'\n'];
    if length > 0 {
        let _ = File::open(path).and_then(|file| file.read_exact_at(&mut last, length - 1));
    }
    last != [b'\n']
}
