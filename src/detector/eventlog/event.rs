//! One event, and its line in the log.

use kvnode_support::os::clock;
use kvnode_support::os::clock::{Nanos, Stamp, US};
use kvnode_values::tags::Tags;
use kvnode_values::timing::Timing;
use serde::Serialize;
use serde_json::json;
use std::io::Write;
use std::sync::Arc;

/// The fields that are the same on every line of a node's log.
#[derive(Clone, Debug)]
pub struct Identity {
    pub node_id: String,
    pub run_id: String,
    pub timing: Timing,
}

impl Identity {
    pub(super) fn render(&self) -> String {
        format!(
            r#""node_id":{},"run_id":{},"hb_interval_ms":{},"hb_timeout_ms":{}"#,
            json!(self.node_id),
            json!(self.run_id),
            self.timing.interval_ms,
            self.timing.timeout_ms
        )
    }
}

const INLINE_NUMBERS: usize = 3;

/// One line of the log, before it is rendered.
#[derive(Clone, Debug)]
pub struct Event {
    pub at: Stamp,
    pub name: &'static str,
    pub peer: Option<Arc<str>>,
    pub(super) vital: bool,
    /// Inline, so that a timing thread builds its events without allocating.
    numbers: [Option<(&'static str, u64)>; INLINE_NUMBERS],
    pub cause: Option<&'static str>,
    /// The peer's.
    pub tags: Tags,
    pub address: Option<Arc<str>>,
    /// Further fields of `extra`, already as JSON.
    rendered: Vec<u8>,
    /// For the writer to show on stderr, where the event's own thread must not wait.
    pub(super) notice: Option<Box<str>>,
}

impl Event {
    pub fn new(name: &'static str, at: Stamp) -> Self {
        let numbers = [None; INLINE_NUMBERS];
        Self {
            at,
            name,
            peer: None,
            vital: false,
            numbers,
            cause: None,
            tags: Tags::default(),
            address: None,
            rendered: Vec::new(),
            notice: None,
        }
    }

    pub fn now(name: &'static str) -> Self {
        Self::new(name, clock::stamp())
    }

    pub fn peer(mut self, peer: impl Into<Arc<str>>) -> Self {
        self.peer = Some(peer.into());
        self
    }

    pub fn number(mut self, key: &'static str, value: u64) -> Self {
        match self.numbers.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = Some((key, value)),
            None => return self.with(key, value),
        }
        self
    }

    pub fn micros(self, key: &'static str, span: Nanos) -> Self {
        self.number(key, span / US)
    }

    /// Adds a verdict's `cause`, a plain word, without allocating.
    pub(crate) fn cause(mut self, cause: &'static str) -> Self {
        self.cause = Some(cause);
        self
    }

    pub fn tags(mut self, tags: &Tags) -> Self {
        self.tags = tags.clone();
        self
    }

    /// Adds any value to `extra`. This allocates.
    pub fn with(mut self, key: &'static str, value: impl Serialize) -> Self {
        let start = self.rendered.len();
        self.rendered.reserve(64);
        self.rendered.extend([b",\"", key.as_bytes(), b"\":"].into_iter().flatten());
        if serde_json::to_writer(&mut self.rendered, &value).is_err() {
            self.rendered.truncate(start);
        }
        self
    }

    /// Adds a `message` for people, which also goes to stderr.
    pub fn notice(mut self, message: String) -> Self {
        self = self.with("message", &message);
        self.notice = Some(message.into());
        self
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.numbers.iter().flatten().copied()
    }

    pub(super) fn render(&self, identity: &str, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        let (ts_ms, name) = (self.at.wall_ms, self.name);
        let _ = write!(out, r#"{{"ts_ms":{ts_ms},{identity},"event":"{name}","peer_id":"#);
        let _ = serde_json::to_writer(&mut *out, &self.peer.as_deref());
        let _ = write!(out, r#","extra":{{"mono_us":{}"#, self.at.mono / US);
        for (key, value) in self.numbers() {
            let _ = write!(out, r#","{key}":{value}"#);
        }
        if let Some(cause) = self.cause {
            let _ = write!(out, r#","cause":"{cause}""#);
        }
        out.extend_from_slice(&self.rendered);
        if let Some(address) = &self.address {
            let _ = write!(out, r#","address":{}"#, json!(address));
        }
        if !self.tags.is_empty() {
            let _ = write!(out, r#","tags":{}"#, json!(self.tags));
        }
        out.extend_from_slice(b"}}\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_stays_inside_one_json_line() {
        let nasty = "a\"b\n\\";
        let timing = Timing::whole(1, 2);
        let identity = Identity { node_id: nasty.into(), run_id: nasty.into(), timing };
        let event = Event::new("e", Stamp { mono: 5000, wall_ms: 9 }).peer(nasty).with("k", nasty);
        let event = event.number("a", 1).number("b", 2).number("c", 3).number("d", 4);
        let mut line = Vec::new();
        event.render(&identity.render(), &mut line);
        assert_eq!(line.iter().filter(|&&byte| byte == b'\n').count(), 1);
        let expected = json!({
            "ts_ms": 9, "node_id": nasty, "run_id": nasty, "hb_interval_ms": 1, "hb_timeout_ms": 2,
            "event": "e", "peer_id": nasty,
            "extra": {"mono_us": 5, "k": nasty, "a": 1, "b": 2, "c": 3, "d": 4},
        });
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&line).unwrap(), expected);
    }
}
