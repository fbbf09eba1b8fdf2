//! Reads a text file line by line, however it was saved, in bounded memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

const MAX_LINE: usize = 8 * 1024 * 1024;
/// Skipped lines named per file; the rest are counted.
const NAMED_SKIPS: usize = 20;

/// Calls `take` with each line that is not blank. Returns a note, by file and line, for each line
/// that `take` refused.
pub fn read(
    path: &Path,
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> io::Result<Vec<String>> {
    read_with_blanks(path, |line| if line.is_empty() { Ok(()) } else { take(line) })
}

/// Like `read`, for a file in which a blank line means something.
pub fn read_with_blanks(
    path: &Path,
    take: impl FnMut(&str) -> Result<(), String>,
) -> io::Result<Vec<String>> {
    read_source(open(path)?, path, take)
}

/// Like `read`, for a file that is refused if it is longer than `max_bytes`.
#[cfg(feature = "cluster")]
pub(crate) fn read_short(
    path: &Path,
    max_bytes: u64,
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> io::Result<Vec<String>> {
    let source = Box::new(io::Cursor::new(whole(path, max_bytes)?));
    read_source(source, path, |line| if line.is_empty() { Ok(()) } else { take(line) })
}

/// All that `open` gives. The limit also ends the read of a device that never does.
pub(crate) fn whole(path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)? as u64 > max_bytes {
        return Err(io::Error::other(format!("it is longer than {max_bytes} bytes")));
    }
    Ok(bytes)
}

/// Like `read_with_blanks`, for standard input.
pub fn read_stdin(take: impl FnMut(&str) -> Result<(), String>) -> io::Result<Vec<String>> {
    read_source(decode(io::stdin())?, "standard input".as_ref(), take)
}

fn read_source(
    mut source: Box<dyn BufRead>,
    path: &Path,
    mut take: impl FnMut(&str) -> Result<(), String>,
) -> io::Result<Vec<String>> {
    let mut line = Vec::new();
    let mut notes = Vec::new();
    let mut skipped = 0;
    for number in 1u64.. {
        line.clear();
        if source.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let outcome = if line.len() == MAX_LINE && !line.ends_with(b"\n") {
            source.skip_until(b'\n')?;
            Err(format!("the line is longer than {MAX_LINE} bytes"))
        } else {
            match std::str::from_utf8(&line).map(trim) {
                Ok(text) => take(text),
                Err(_) => Err("the line is not UTF-8; save the file as UTF-8".into()),
            }
        };
        if let Err(why) = outcome {
            skipped += 1;
            if skipped <= NAMED_SKIPS {
                notes.push(format!("{}:{number}: skipped: {why}", path.display()));
            }
        }
    }
    if skipped > NAMED_SKIPS {
        notes.push(format!("{}: {} more lines skipped", path.display(), skipped - NAMED_SKIPS));
    }
    Ok(notes)
}

/// Without the blanks around it. Concatenated files carry a BOM each; a crash or a rotation can leave
/// NULs.
pub fn trim(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\x1a'))
}

/// The file as UTF-8, with lines that end in a line feed.
pub fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    decode(File::open(path)?)
}

fn decode(source: impl Read + 'static) -> io::Result<Box<dyn BufRead>> {
    let mut file = BufReader::with_capacity(64 * 1024, source);
    let head = file.fill_buf()?;
    let unit: fn([u8; 2]) -> u16 = match head {
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            return Err(io::Error::other("the file is compressed; unpack it first"));
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(io::Error::other("the file is UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => u16::from_be_bytes,
        _ if head.contains(&b'\r') && !head.contains(&b'\n') => {
            return Ok(Box::new(BufReader::new(CarriageReturns(file))));
        }
        _ => return Ok(Box::new(file)),
    };
    let mut bytes = file.bytes();
    let units = std::iter::from_fn(move || Some(unit([bytes.next()?.ok()?, bytes.next()?.ok()?])));
    let chars = char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER));
    Ok(Box::new(BufReader::new(Utf8(chars))))
}

/// A file whose lines end in a lone CR.
struct CarriageReturns<R>(R);

impl<R: Read> Read for CarriageReturns<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(out)?;
        out[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(count)
    }
}

/// Decoded characters, read as UTF-8 bytes.
struct Utf8<I>(I);

impl<I: Iterator<Item = char>> Read for Utf8<I> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut count = 0;
        while count + 4 <= out.len() {
            let Some(c) = self.0.next() else { break };
            count += c.encode_utf8(&mut out[count..]).len();
        }
        Ok(count)
    }
}
