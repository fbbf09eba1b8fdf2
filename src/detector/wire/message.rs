//! Messages: a lenient reader and a compact writer. Neither allocates for a heartbeat that has no
//! tags.

use kvnode_support::os::clock;
use kvnode_values::millis::Millis;
use kvnode_values::tags::{StatedTags, Tags};
use kvnode_values::text::{clip, write_line};
use kvnode_values::timing::MAX_TIMEOUT_MS;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::borrow::Cow;

/// One line of the protocol, in either direction. Text borrows from the line where it can.
#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "type")]
#[expect(missing_docs, reason = "docs/protocol.md defines each message and field")]
pub enum Message<'a> {
    #[serde(rename = "HEARTBEAT_PING")]
    Ping {
        #[serde(skip_serializing_if = "Option::is_none")]
        seq: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ts_ms: Option<u64>,
        /// Asks for `node` in the ack.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        identify: bool,
    },
    #[serde(rename = "HEARTBEAT_ACK")]
    Ack {
        #[serde(skip_serializing_if = "Option::is_none")]
        seq: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ts_ms: Option<u64>,
        /// Who is answering, where an address is not proof enough.
        #[serde(skip_serializing_if = "Option::is_none")]
        node: Option<Cow<'a, str>>,
        /// When a leader last gave this worker up, if it has.
        #[serde(skip_serializing_if = "Option::is_none")]
        dismissed_ms: Option<u64>,
    },
    #[serde(rename = "KV_GET")]
    Get { key: Cow<'a, str> },
    #[serde(rename = "KV_GET_RESP")]
    Got { key: Cow<'a, str>, value: Option<Cow<'a, str>>, ok: bool },
    #[serde(rename = "KV_SET")]
    Set { key: Cow<'a, str>, value: Cow<'a, str> },
    #[serde(rename = "KV_SET_RESP")]
    Stored {
        key: Cow<'a, str>,
        ok: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<Cow<'a, str>>,
    },
    #[serde(rename = "WORKER_PING")]
    WorkerPing(WorkerPing<'a>),
    #[serde(rename = "WORKER_LEAVE")]
    Leave {
        worker_id: Cow<'a, str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        generation: Option<u64>,
    },
    #[serde(rename = "WORKER_LEAVE_RESP")]
    Left { worker_id: Cow<'a, str>, ok: bool },
    #[serde(rename = "WORKERS")]
    ListWorkers,
    #[serde(rename = "WORKERS_RESP")]
    Workers { count: usize, filling: bool, workers: Vec<WorkerRow<'a>> },
    #[serde(rename = "SUBSCRIBE")]
    Subscribe {
        #[serde(skip_serializing_if = "Option::is_none")]
        since: Option<Cow<'a, str>>,
    },
    #[serde(rename = "ERROR")]
    Error { error: Cow<'a, str> },
    /// A leader's answer to a worker whose id another process has taken.
    #[serde(rename = "ERROR")]
    Superseded { error: Cow<'a, str>, dismissed_ms: u64 },
}

/// One line that a leader sends after `SUBSCRIBE`. Each has the cursor from which to resume.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "UPPERCASE")]
pub(crate) enum StreamMessage<'a> {
    /// The whole table. With `gap`, it stands in for events that are no longer kept.
    Subscribed {
        cursor: String,
        gap: bool,
        count: usize,
        filling: bool,
        workers: Vec<WorkerRow<'a>>,
    },
    /// Every event after the client's cursor follows.
    Resumed {
        cursor: String,
    },
    Event {
        event: &'static str,
        worker_id: &'a str,
        generation: Option<u64>,
        tags: &'a Tags,
        cause: Option<&'static str>,
        ts_ms: u64,
        mono_us: u64,
        cursor: String,
    },
    Keepalive {
        cursor: String,
    },
}

/// A worker's heartbeat. Only the id is required.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct WorkerPing<'a> {
    /// The name that the leader knows it by.
    pub worker_id: Cow<'a, str>,
    /// Differs each time that the worker restarts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    /// How often it pings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hb_interval_ms: Option<Millis>,
    /// Counts its intervals; the ack repeats it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    /// Promises to keep a connection open for as long as it lives, and to replace a lost one at once.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub holds_connection: bool,
    /// Asks for `node` in the ack.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub identify: bool,
    /// All of its tags. A ping without them leaves them as they are.
    #[serde(skip_serializing_if = "StatedTags::is_none")]
    pub tags: StatedTags,
}

/// One worker in a leader's answer to `WORKERS`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerRow<'a> {
    #[serde(borrow)]
    pub worker_id: Cow<'a, str>,
    pub since_last_ms: u64,
    pub generation: Option<u64>,
    /// It is known from the data folder, and has not pinged since the leader started.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub remembered: bool,
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    pub tags: Tags,
}

/// Every field that any message has. Fields stay raw until the type says which matter, so a foreign field of the same name is
/// ignored like any other.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow, rename = "type")]
    kind: Option<&'a RawValue>,
    seq: Option<&'a RawValue>,
    ts_ms: Option<&'a RawValue>,
    identify: Option<&'a RawValue>,
    node: Option<&'a RawValue>,
    key: Option<&'a RawValue>,
    value: Option<&'a RawValue>,
    ok: Option<&'a RawValue>,
    error: Option<&'a RawValue>,
    worker_id: Option<&'a RawValue>,
    generation: Option<&'a RawValue>,
    hb_interval_ms: Option<&'a RawValue>,
    holds_connection: Option<&'a RawValue>,
    workers: Option<&'a RawValue>,
    filling: Option<&'a RawValue>,
    tags: Option<&'a RawValue>,
    since: Option<&'a RawValue>,
    dismissed_ms: Option<&'a RawValue>,
}

/// A JSON string that is borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

fn read<'a, T: Deserialize<'a>>(raw: Option<&'a RawValue>) -> Option<T> {
    serde_json::from_str(raw?.get()).ok()
}

fn is_true(raw: Option<&RawValue>) -> bool {
    read(raw) == Some(true)
}

fn maybe_text(raw: Option<&RawValue>) -> Option<Cow<'_, str>> {
    read::<Text>(raw).map(|text| text.0)
}

fn text<'a>(name: &str, raw: Option<&'a RawValue>) -> Result<Cow<'a, str>, String> {
    maybe_text(raw).ok_or_else(|| format!("\"{name}\" must be a string"))
}

fn count(name: &str, raw: Option<&RawValue>) -> Result<Option<u64>, String> {
    let wrong = || format!("\"{name}\" must be a whole number from 0 to {}", u64::MAX);
    raw.map(|_| read(raw).ok_or_else(wrong)).transpose()
}

/// A span of more than a day counts as a day.
fn millis(name: &str, raw: Option<&RawValue>) -> Result<Option<Millis>, String> {
    let wrong = || format!("\"{name}\" must be a number of milliseconds");
    let span = || Millis::from_f64(read::<f64>(raw)?.min(MAX_TIMEOUT_MS.to_f64()));
    raw.map(|_| span().ok_or_else(wrong)).transpose()
}

fn tags(raw: &RawValue) -> Result<StatedTags, String> {
    serde_json::from_str(raw.get()).map_err(|error| format!("bad \"tags\": {error}"))
}

impl<'a> Message<'a> {
    /// The error is fit to send back in an `ERROR` message.
    pub fn parse(line: &'a [u8]) -> Result<Self, String> {
        let line = std::str::from_utf8(line).map_err(|_| "the line is not UTF-8")?;
        let line = line.trim_start_matches('\u{feff}').trim_start();
        if !line.starts_with('{') {
            return Err("expected one JSON object a line".into());
        }
        let f: Fields = serde_json::from_str(line).map_err(|error| format!("bad JSON: {error}"))?;
        let ok = || read(f.ok).ok_or("\"ok\" must be true or false");
        Ok(match &*text("type", f.kind)? {
            "HEARTBEAT_PING" => Self::Ping {
                seq: count("seq", f.seq)?,
                ts_ms: read(f.ts_ms),
                identify: is_true(f.identify),
            },
            // A sign of life counts even if its details are odd.
            "HEARTBEAT_ACK" => Self::Ack {
                seq: read(f.seq),
                ts_ms: read(f.ts_ms),
                node: maybe_text(f.node),
                dismissed_ms: read(f.dismissed_ms),
            },
            "KV_GET" => Self::Get { key: text("key", f.key)? },
            "KV_GET_RESP" => {
                Self::Got { key: text("key", f.key)?, value: maybe_text(f.value), ok: ok()? }
            }
            "KV_SET" => Self::Set { key: text("key", f.key)?, value: text("value", f.value)? },
            "KV_SET_RESP" => {
                Self::Stored { key: text("key", f.key)?, ok: ok()?, error: maybe_text(f.error) }
            }
            "WORKER_PING" => Self::WorkerPing(WorkerPing {
                worker_id: text("worker_id", f.worker_id)?,
                generation: count("generation", f.generation)?,
                hb_interval_ms: millis("hb_interval_ms", f.hb_interval_ms)?,
                seq: count("seq", f.seq)?,
                holds_connection: is_true(f.holds_connection),
                identify: is_true(f.identify),
                tags: f.tags.map(tags).transpose()?.unwrap_or_default(),
            }),
            "WORKER_LEAVE" => Self::Leave {
                worker_id: text("worker_id", f.worker_id)?,
                generation: count("generation", f.generation)?,
            },
            "WORKER_LEAVE_RESP" => {
                Self::Left { worker_id: text("worker_id", f.worker_id)?, ok: ok()? }
            }
            "WORKERS" => Self::ListWorkers,
            "WORKERS_RESP" => {
                let workers: Vec<_> =
                    read(f.workers).ok_or("\"workers\" must be a list of workers")?;
                Self::Workers { count: workers.len(), filling: is_true(f.filling), workers }
            }
            "SUBSCRIBE" => {
                Self::Subscribe { since: f.since.map(|_| text("since", f.since)).transpose()? }
            }
            "ERROR" => match (text("error", f.error)?, read(f.dismissed_ms)) {
                (error, Some(dismissed_ms)) => Self::Superseded { error, dismissed_ms },
                (error, None) => Self::Error { error },
            },
            other => return Err(format!("unknown message type \"{}\"", clip(other, 64))),
        })
    }

    /// An ack with the present time.
    pub fn ack(seq: Option<u64>) -> Self {
        Self::ack_from(None, seq)
    }

    /// The same, saying who answers.
    pub fn ack_from(node: Option<&'a str>, seq: Option<u64>) -> Self {
        Self::Ack {
            seq,
            ts_ms: Some(clock::wall_ms()),
            node: node.map(Into::into),
            dismissed_ms: None,
        }
    }

    /// An `ERROR` answer.
    pub fn error(error: impl Into<Cow<'a, str>>) -> Self {
        Self::Error { error: error.into() }
    }

    /// Appends its line to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        write_line(self, out);
    }

    /// Its line, with the newline.
    pub fn to_line(&self) -> Vec<u8> {
        let mut line = Vec::new();
        self.write(&mut line);
        line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_spaces_and_foreign_fields_do_not_matter() {
        let line = br#" { "key" : [1], "x": {"type": 3}, "seq": 7, "type" : "HEARTBEAT_PING" }"#;
        assert_eq!(
            Message::parse(line),
            Ok(Message::Ping { seq: Some(7), ts_ms: None, identify: false })
        );
    }

    #[test]
    fn a_miss_is_a_null_value() {
        let miss = Message::Got { key: "k".into(), value: None, ok: false };
        assert_eq!(
            miss.to_line(),
            b"{\"type\":\"KV_GET_RESP\",\"key\":\"k\",\"value\":null,\"ok\":false}\n"
        );
    }

    #[test]
    fn a_bad_line_is_told_what_is_wrong() {
        for (line, cause) in [
            (&b"[\"KV_GET\"]"[..], "JSON object"),
            (b"{\"type\":\"KV_SET\",\"key\":\"k\",\"value\":1}", "\"value\" must be a string"),
            (b"{\"type\":\"HEARTBEAT_PING\",\"seq\":-1}", "\"seq\" must be"),
            (b"{\"type\":\"NOPE\"}", "NOPE"),
            (b"{}", "\"type\""),
            (b"{\"type\":", "bad JSON"),
            (b"\xff", "UTF-8"),
        ] {
            assert!(Message::parse(line).unwrap_err().contains(cause), "{cause}");
        }
    }
}
