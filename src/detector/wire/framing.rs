//! Splits a byte stream into lines, within a memory limit.

use kvnode_support::budget::{Budget, Claim, FREE_BYTES};
use std::io::{self, Read};

/// The longest line of the protocol, in bytes.
pub const MAX_LINE: usize = 1024 * 1024;
/// Every connection has this much; ten thousand idle ones must stay cheap.
const OWN_BYTES: usize = 512;
/// A buffer up to this size is kept between lines.
const KEPT_BYTES: usize = FREE_BYTES;

static LONG_LINES: Budget = Budget::new();

/// A stream's read buffer, from which whole lines are taken.
pub struct Lines {
    buffer: Vec<u8>,
    start: usize,
    /// No newline lies in `start..scanned`.
    scanned: usize,
    end: usize,
    limit: usize,
    claim: Claim,
}

impl Lines {
    /// Lines longer than `limit` bytes are refused.
    pub fn new(limit: usize) -> Self {
        Self {
            buffer: vec![0; OWN_BYTES],
            start: 0,
            scanned: 0,
            end: 0,
            limit,
            claim: LONG_LINES.claim(),
        }
    }

    /// Changes the limit for the lines still to come.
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

    /// Adds bytes that have been read elsewhere.
    pub(super) fn push(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.fill(&mut bytes)? == 0 {
                return Err(refusal(format!("line is longer than {} bytes", self.limit)));
            }
        }
        Ok(())
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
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
        if !self.claim.resize(size) {
            return Err(refusal("too many long lines at once; try again".into()));
        }
        self.buffer.reserve_exact(size.saturating_sub(self.buffer.len()));
        self.buffer.resize(size, 0);
        self.buffer.shrink_to_fit();
        Ok(())
    }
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
