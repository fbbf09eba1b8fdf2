//! Splits a byte stream into lines, within a memory limit.

use std::io::{self, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub const MAX_LINE: usize = 1024 * 1024;
/// Every connection has this much; ten thousand idle ones must stay cheap.
const OWN_BYTES: usize = 512;
/// A buffer up to this size is kept between lines.
const KEPT_BYTES: usize = 16 * 1024;
/// What all the process's connections together may hold in buffers above `KEPT_BYTES`.
const SHARED_BYTES: usize = 256 * 1024 * 1024;

static SHARED_IN_USE: AtomicUsize = AtomicUsize::new(0);

pub struct Lines {
    buffer: Vec<u8>,
    start: usize,
    /// No newline lies in `start..scanned`.
    scanned: usize,
    end: usize,
    limit: usize,
}

impl Lines {
    pub fn new(limit: usize) -> Self {
        Self { buffer: vec![0; OWN_BYTES], start: 0, scanned: 0, end: 0, limit }
    }

    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// The next complete line that is not blank, without its line ending.
    pub fn next_line(&mut self) -> Option<&[u8]> {
        loop {
            let Some(found) = self.buffer[self.scanned..self.end].iter().position(|&b| b == b'\n')
            else {
                self.scanned = self.end;
                return None;
            };
            let line = self.start..self.scanned + found;
            if self.too_long(line.end) {
                // Left in place for `fill` to refuse.
                self.scanned = line.end;
                return None;
            }
            (self.start, self.scanned) = (line.end + 1, line.end + 1);
            if !self.buffer[line.clone()].trim_ascii().is_empty() {
                return Some(self.buffer[line].trim_ascii());
            }
        }
    }

    fn too_long(&self, end: usize) -> bool {
        let line = &self.buffer[self.start..end];
        line.strip_suffix(b"\r").unwrap_or(line).len() > self.limit
    }

    /// Bytes read and not yet returned as a line.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Reads once; call it when `next_line` has none. `Ok(0)` is the end of the stream. A line
    /// past the limit is `InvalidData`.
    pub fn fill(&mut self, source: &mut impl Read) -> io::Result<usize> {
        if self.too_long(self.scanned) {
            return Err(refusal(format!("line is longer than {} bytes", self.limit)));
        }
        let filled = self.end == self.buffer.len();
        self.buffer.copy_within(self.start..self.end, 0);
        (self.scanned, self.end, self.start) =
            (self.scanned - self.start, self.end - self.start, 0);
        if self.end == self.buffer.len() || (filled && self.buffer.len() < KEPT_BYTES) {
            self.resize((self.buffer.len() * 2).min(self.limit.max(KEPT_BYTES) + 2))?;
        } else if self.end == 0 && self.buffer.len() > KEPT_BYTES {
            self.resize(KEPT_BYTES)?;
        }
        loop {
            match source.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.inspect(|count| self.end += count),
            }
        }
    }

    fn resize(&mut self, size: usize) -> io::Result<()> {
        let (old, new) = (shared_part(self.buffer.len()), shared_part(size));
        let trade = |used: usize| Some(used - old + new).filter(|&sum| sum <= SHARED_BYTES);
        SHARED_IN_USE
            .fetch_update(Relaxed, Relaxed, trade)
            .map_err(|_| refusal("too many long lines at once; try again".into()))?;
        self.buffer.reserve_exact(size.saturating_sub(self.buffer.len()));
        self.buffer.resize(size, 0);
        self.buffer.shrink_to_fit();
        Ok(())
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        SHARED_IN_USE.fetch_sub(shared_part(self.buffer.len()), Relaxed);
    }
}

fn shared_part(size: usize) -> usize {
    size.saturating_sub(KEPT_BYTES)
}

fn refusal(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// Whether a socket gave up because its timeout passed.
pub fn timed_out(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(bytes: &[u8], packet: usize, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        let (mut lines, mut found, mut rest) = (Lines::new(limit), Vec::new(), bytes);
        while lines.fill(&mut (&mut rest).take(packet as u64))? > 0 {
            while let Some(line) = lines.next_line() {
                found.push(line.to_vec());
            }
        }
        Ok(found)
    }

    #[test]
    fn packet_boundaries_make_no_difference() {
        for packet in [1, 2, 3, 100] {
            assert_eq!(split(b"ab\r\n\n \ncd\nrest", packet, 9).unwrap(), [b"ab", b"cd"]);
        }
    }

    #[test]
    fn the_limit_is_exact_with_either_line_ending() {
        for (limit, ending) in [(5, "\n"), (5, "\r\n"), (MAX_LINE, "\n"), (MAX_LINE, "\r\n")] {
            let line = |length| ("x".repeat(length) + ending).into_bytes();
            assert_eq!(split(&line(limit), 70_000, limit).unwrap()[0].len(), limit);
            let error = split(&line(limit + 1), 70_000, limit).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData);
        }
    }
}
