//! Reads users' text files in bounded memory: UTF-8, or UTF-16 with its byte order mark, gzipped or not.

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use kvnode_values::text::trim;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const MAX_LINE: usize = 8 * 1024 * 1024;
/// Skipped lines named per file; the rest are counted.
const NAMED_SKIPS: usize = 20;
const HEAD_LINES: usize = 1000;
const HEAD_BYTES: u64 = 1 << 20;

/// Whether a line was taken, or why it was not.
pub type Taken = Result<(), String>;

/// An open file. Each way to read its lines returns a note, by file and line, for those not taken.
pub struct TextFile {
    name: PathBuf,
    source: BufReader<Box<dyn Read>>,
}

impl TextFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::new(path, File::open(path)?)
    }

    pub fn new(name: &Path, source: impl Read + 'static) -> io::Result<Self> {
        let mut source = BufReader::new(source);
        let unpacked: Box<dyn Read> = match source.fill_buf()?.starts_with(&GZIP_MAGIC) {
            true => Box::new(MultiGzDecoder::new(source)),
            false => Box::new(source),
        };
        // Damaged UTF-8 is passed on as it is, so that it can be refused.
        let decoded =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(unpacked);
        Ok(Self { name: name.into(), source: BufReader::with_capacity(1 << 16, Box::new(decoded)) })
    }

    /// The lines that are not blank, for data in which every character counts.
    pub fn exact_lines(self, mut take: impl FnMut(&str) -> Taken) -> io::Result<Vec<String>> {
        self.byte_lines(|bytes| match str::from_utf8(bytes).map(trim) {
            Ok("") => Ok(()),
            Ok(line) => take(line),
            Err(_) => Err("the line is not UTF-8; save the file as UTF-8".into()),
        })
    }

    /// Every line, for text that is read by its numbers, so that its words may be in any code page.
    pub fn lossy_lines(self, mut take: impl FnMut(&str) -> Taken) -> io::Result<Vec<String>> {
        self.byte_lines(|bytes| take(trim(&String::from_utf8_lossy(bytes))))
    }

    /// The first lines that are not blank.
    pub fn head(self) -> io::Result<Vec<String>> {
        let mut bytes = Vec::new();
        self.source.take(HEAD_BYTES).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.split(['\n', '\r']).map(trim).filter(|line| !line.is_empty());
        Ok(lines.take(HEAD_LINES).map(String::from).collect())
    }

    /// An error names the line and the column.
    pub fn json<T: DeserializeOwned>(self) -> io::Result<T> {
        Ok(serde_json::from_reader(self.source)?)
    }

    fn byte_lines(mut self, mut take: impl FnMut(&[u8]) -> Taken) -> io::Result<Vec<String>> {
        let name = self.name.display();
        let (mut bytes, mut notes) = (Vec::new(), Vec::new());
        let (mut number, mut skipped) = (0u64, 0);
        let mut count = |taken: Taken| {
            number += 1;
            let Err(why) = taken else { return };
            skipped += 1;
            if skipped <= NAMED_SKIPS {
                notes.push(format!("{name}:{number}: skipped: {why}"));
            }
        };
        while self.source.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut bytes)? > 0 {
            if bytes.len() == MAX_LINE && !bytes.ends_with(b"\n") {
                self.source.skip_until(b'\n')?;
                count(Err(format!("the line is longer than {MAX_LINE} bytes")));
            } else {
                // A carriage return ends a line too.
                let lines = bytes.trim_ascii_end().split(|&byte| byte == b'\r');
                lines.for_each(|line| count(take(line)));
            }
            bytes.clear();
        }
        if skipped > NAMED_SKIPS {
            notes.push(format!("{name}: {} more lines skipped", skipped - NAMED_SKIPS));
        }
        Ok(notes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_error_is_not_the_end_of_the_file() {
        /// A disk that has failed.
        struct Failing;
        impl Read for Failing {
            fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
                Err(io::Error::other("bad sector"))
            }
        }
        for start in [&b"a\n"[..], b"\xff\xfea\0\n\0"] {
            let file = TextFile::new("file".as_ref(), start.chain(Failing)).unwrap();
            assert_eq!(file.exact_lines(|_| Ok(())).unwrap_err().to_string(), "bad sector");
        }
    }
}
