//! The line protocol.

use serde::{Deserialize, Serialize};
use std::io;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

const MAX_LINE: u64 = 1024 * 1024;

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

impl Message {
    /// Replaces the buffer's contents with this message's line.
    pub fn encode<'a>(&self, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        serde_json::to_writer(&mut *buffer, self).expect("messages are plain data");
        buffer.push(b'\n');
        buffer
    }
}

/// False at the end of the stream.
pub async fn read_line(
    source: &mut (impl AsyncBufRead + Unpin),
    line: &mut Vec<u8>,
) -> io::Result<bool> {
    line.clear();
    match source.take(MAX_LINE + 2).read_until(b'\n', line).await? as u64 {
        count if count > MAX_LINE && !line.ends_with(b"\n") => {
            Err(io::Error::other("line too long"))
        }
        count => Ok(count > 0),
    }
}
