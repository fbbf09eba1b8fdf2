//! The line protocol.

use serde::{Deserialize, Serialize};
use std::io;

const MAX_LINE: usize = 1024 * 1024;

/// A line on a connection.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Message {
    HeartbeatPing { seq: Option<u64>, ts_ms: Option<i64> },
    HeartbeatAck { seq: Option<u64>, ts_ms: Option<i64> },
    KvGet { key: String },
    KvGetResp { key: String, value: Option<String>, ok: bool },
    KvSet { key: String, value: String },
    KvSetResp { key: String, ok: bool },
    Error { error: String },
}

/// Replaces the buffer's contents with the value's line.
pub fn encode<'a>(value: &impl Serialize, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    serde_json::to_writer(&mut *buffer, value).expect("lines are plain data");
    buffer.push(b'\n');
    buffer
}

/// Cuts a stream's bytes into lines.
#[derive(Default)]
pub struct Lines {
    bytes: Vec<u8>,
    /// Where the next line begins.
    start: usize,
    /// How far past `start` there is no newline.
    searched: usize,
}

impl Lines {
    /// No bytes mean the end of the stream, which also ends a line.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(bytes);
        if bytes.is_empty() && self.bytes.last().is_some_and(|&last| last != b'\n') {
            self.bytes.push(b'\n');
        }
    }

    pub fn pop(&mut self) -> io::Result<Option<&[u8]>> {
        let rest = &self.bytes[self.start..];
        let newline = rest[self.searched..].iter().position(|&byte| byte == b'\n');
        let length = newline.map_or(rest.len(), |at| self.searched + at);
        // One more, for a carriage return.
        if length > MAX_LINE + 1 {
            return Err(io::Error::other("line too long"));
        }
        if newline.is_none() {
            self.searched = length;
            return Ok(None);
        }
        self.searched = 0;
        self.start += length + 1;
        Ok(Some(&rest[..length]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_do_not_depend_on_how_the_bytes_arrive() {
        let (mut lines, mut seen) = (Lines::default(), Vec::new());
        for piece in ["a", "b\nc\n\nd", "e", ""] {
            lines.push(piece.as_bytes());
            while let Some(line) = lines.pop().unwrap() {
                seen.push(String::from_utf8_lossy(line).into_owned());
            }
        }
        assert_eq!(seen, ["ab", "c", "", "de"]);
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut lines = Lines::default();
        lines.push(&vec![b'x'; MAX_LINE + 2]);
        assert!(lines.pop().is_err());
    }
}
