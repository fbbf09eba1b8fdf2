//! Answers pings, GET and SET. The programs move the bytes, in a task a connection.

use crate::clock::{self, MS};
use crate::config::Config;
use crate::log::Log;
use crate::wire::{self, Lines, Message};
use serde_json::json;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

/// How much to read from a client at once.
pub const READ_BYTES: usize = 8192;
/// How many clients' tasks may run between two looks at the timers. The runtimes' default is 61.
pub const TASKS_A_TURN: u8 = 8;
/// The pause after a failed accept, in nanoseconds.
pub const ACCEPT_PAUSE: u64 = 10 * MS;

/// The map that all connections share.
pub struct Server {
    map: Mutex<HashMap<String, String>>,
    log: Option<Log>,
}

/// One connection's requests.
pub struct Conversation {
    server: Arc<Server>,
    lines: Lines,
}

impl Conversation {
    /// Takes what a read gave; no bytes mean the end of the stream.
    pub fn receive(&mut self, bytes: &[u8]) {
        self.lines.push(bytes);
    }

    /// Puts the next answer in the buffer. False when no whole request is left.
    pub fn answer_next(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let Some(line) = self.lines.pop()? else { return Ok(false) };
        let answer = match serde_json::from_slice(line) {
            Ok(message) => self.server.answer(message),
            Err(error) => Message::Error { error: error.to_string() },
        };
        wire::encode(&answer, buffer);
        Ok(true)
    }
}

impl Server {
    pub fn new(config: &Config, log: &Log) -> Arc<Self> {
        Arc::new(Self { map: Mutex::default(), log: config.log_kv.then(|| log.clone()) })
    }

    pub fn converse(self: &Arc<Self>) -> Conversation {
        Conversation { server: self.clone(), lines: Lines::default() }
    }

    fn answer(&self, message: Message) -> Message {
        let map = || self.map.lock().expect("no task panics with the lock");
        let note = |name, key: &str, ok: Option<bool>| {
            self.log.iter().for_each(|log| log.send_kv(name, json!({ "key": key, "ok": ok })));
        };
        match message {
            Message::HeartbeatPing { seq, .. } => {
                Message::HeartbeatAck { seq, ts_ms: Some(clock::wall_ms() as i64) }
            }
            Message::KvGet { key } => {
                note("kv_get", &key, None);
                let value = map().get(&key).cloned();
                note("kv_resp", &key, Some(value.is_some()));
                Message::KvGetResp { key, ok: value.is_some(), value }
            }
            Message::KvSet { key, value } => {
                note("kv_set", &key, None);
                map().insert(key.clone(), value);
                note("kv_resp", &key, Some(true));
                Message::KvSetResp { key, ok: true }
            }
            _ => Message::Error { error: "not a request".into() },
        }
    }
}
