//! Answers pings, GET and SET.

use super::store::Store;
use crate::detect::Settings;
use crate::eventlog::{Event, Importance, Log, Sink};
use crate::metrics::Meter;
use crate::race::{Pings, Responders};
use crate::wire::listener::{Accepted, LineService};
use crate::wire::message::Message;
use crate::wire::serve::{Exchange, Served, new_instance, serve_lines};
use kvnode_support::os::clock;
use kvnode_values::address::is_loopback;
use kvnode_values::text::clip;
use std::sync::Arc;

/// Longer keys and values are cut in the log.
const LOGGED_BYTES: usize = 256;
const ONLY_LOOPBACK: &str =
    "GET and SET are served only to loopback, unless the node is started with --insecure";

/// Serves the port of a detector or a monitored node.
pub struct PairService {
    store: Store,
    instance: String,
    /// Where KV events go, if anywhere.
    log: Option<Log>,
    meter: Arc<Meter>,
    /// Whether other hosts may get and set too. Anyone may ping.
    pub insecure: bool,
    responders: Option<Responders>,
}

/// Answers the pings of one connection.
struct PairPings<'a> {
    service: &'a PairService,
    connection: &'a Accepted,
}

impl Pings for PairPings<'_> {
    fn ack(&self, message: &Message) -> Option<Message<'_>> {
        self.service.ack(message)
    }

    fn answered(&self) {
        self.connection.renew(clock::now());
        self.service.meter.count_ping();
    }
}

impl LineService for PairService {
    fn serve(&self, connection: &Accepted) {
        let is_trusted = self.insecure || connection.stream.peer_addr().is_ok_and(is_loopback);
        let answer =
            |message: Message, exchange: Exchange| self.answer(message, exchange, is_trusted);
        let (pings, mut not_before) = (PairPings { service: self, connection }, 0);
        let race = || {
            if let Some(responders) = &self.responders {
                responders.race(&connection.stream, &mut not_before, &pings);
            }
        };
        let _ = serve_lines(&mut Served::plain(connection), race, answer);
    }
}

impl PairService {
    pub fn new(max_store_bytes: usize, log: Option<Log>, meter: Arc<Meter>) -> Self {
        Self {
            store: Store::new(max_store_bytes),
            instance: new_instance(),
            log,
            meter,
            insecure: false,
            responders: None,
        }
    }

    /// It races to answer pings, if the settings ask for race mode.
    #[must_use]
    pub fn racing_as(self, settings: &Settings) -> Self {
        Self { responders: Responders::for_settings(settings), ..self }
    }

    fn ack(&self, message: &Message) -> Option<Message<'_>> {
        let &Message::Ping { seq, identify, .. } = message else { return None };
        Some(Message::ack_from(identify.then_some(&self.instance), seq))
    }

    fn answer(&self, message: Message, Exchange { reply, class, .. }: Exchange, is_trusted: bool) {
        if let Some(ack) = self.ack(&message) {
            self.meter.count_ping();
            return ack.write(reply);
        }
        class.leave_realtime();
        match message {
            Message::Get { .. } | Message::Set { .. } if !is_trusted => {
                Message::error(ONLY_LOOPBACK).write(reply);
            }
            Message::Get { key } => {
                self.log("kv_get", &key, None, |event| event);
                let value = self.store.get(&key);
                let value = value.as_deref();
                let ok = value.is_some();
                self.log("kv_resp", &key, value, |event| event.with("ok", ok));
                Message::Got { key, value: value.map(Into::into), ok }.write(reply);
            }
            Message::Set { key, value } => {
                self.log("kv_set", &key, Some(&value), |event| event);
                let ok = self.store.set(&key, &value);
                self.log("kv_resp", &key, None, |event| event.with("ok", ok));
                let error = (!ok).then(|| "the store is full; raise --max_store_mb".into());
                Message::Stored { key, ok, error }.write(reply);
            }
            _ => Message::error("this node answers HEARTBEAT_PING, KV_GET and KV_SET").write(reply),
        }
        if let Some(log) = &self.log {
            log.flush();
        }
    }

    fn log(
        &self,
        name: &'static str,
        key: &str,
        value: Option<&str>,
        more: impl Fn(Event) -> Event,
    ) {
        let Some(log) = &self.log else { return };
        let mut event = more(Event::now(name).with("key", clip(key, LOGGED_BYTES)));
        if let Some(value) = value {
            event = event.with("value", clip(value, LOGGED_BYTES));
        }
        if key.len().max(value.map_or(0, str::len)) > LOGGED_BYTES {
            event = event.with("truncated", true);
        }
        log.record(Importance::Bulk, event);
    }
}
