//! The JSONL log, written by a plain thread so that the runtime never waits on the disk.

use crate::clock::{self, Millis, US};
use crate::config::Config;
use serde::Serialize;
use serde_json::Value;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::thread::{JoinHandle, Thread};
use std::time::Duration;
use tokio::sync::mpsc;

const QUEUE: usize = 16_384;
/// Places that KV events may not take.
const RESERVED: usize = 2048;
/// Heartbeats that come more often than this are written together, as in kvnode's race mode. A writer
/// that woke for each would take the runtime's core.
const BATCH: Duration = Duration::from_millis(10);

pub(crate) const DEAD: &str = "declared_dead";
pub(crate) const ALIVE: &str = "declared_alive";

/// A figure in an event's `extra`.
struct Number {
    key: &'static str,
    value: u64,
}

/// Something that happened, not yet formatted.
pub(crate) struct Event {
    name: &'static str,
    mono: u64,
    wall_ms: u64,
    about_peer: bool,
    numbers: [Option<Number>; 2],
    details: Value,
}

/// A line of the log.
#[derive(Serialize)]
struct Record<'a> {
    ts_ms: u64,
    node_id: &'a str,
    run_id: &'a str,
    hb_interval_ms: Millis,
    hb_timeout_ms: Millis,
    event: &'a str,
    peer_id: Option<&'a str>,
    extra: Value,
}

impl Event {
    pub(crate) fn now(name: &'static str) -> Self {
        Self { about_peer: false, ..Self::peer(name, clock::now()) }
    }

    /// Does not allocate.
    pub(crate) fn peer(name: &'static str, mono: u64) -> Self {
        let wall_ms = clock::wall_ms();
        Self { name, mono, wall_ms, about_peer: true, numbers: [None, None], details: Value::Null }
    }

    /// Does not allocate, so there is room for only two.
    pub(crate) fn number(mut self, key: &'static str, value: u64) -> Self {
        let free = self.numbers.iter_mut().find(|place| place.is_none());
        *free.expect("no event has more than two numbers") = Some(Number { key, value });
        self
    }

    pub(crate) fn details(self, details: Value) -> Self {
        Self { details, ..self }
    }

    fn record(mut self, config: &Config) -> Record<'_> {
        for Number { key, value } in self.numbers.into_iter().flatten() {
            self.details[key] = value.into();
        }
        self.details["mono_us"] = (self.mono / US).into();
        Record {
            ts_ms: self.wall_ms,
            node_id: &config.id,
            run_id: &config.run_id,
            hb_interval_ms: config.hb_interval_ms,
            hb_timeout_ms: config.hb_timeout_ms,
            event: self.name,
            peer_id: self.about_peer.then_some(&config.peer_id),
            extra: self.details,
        }
    }
}

/// A handle to the writer's queue. tokio's channel needs no runtime, and its receiver parks
/// without first yielding the core, which under load would cost a time slice.
#[derive(Clone)]
pub struct Log {
    queue: mpsc::Sender<Event>,
    writer: Thread,
}

impl Log {
    /// The writer ends when every handle is gone.
    pub(crate) fn open(config: &'static Config) -> io::Result<(Self, JoinHandle<io::Result<()>>)> {
        let mut out: BufWriter<Box<dyn Write + Send>> = BufWriter::new(match &config.log_path {
            Some(path) => {
                let file = File::options().append(true).create(true).open(path);
                Box::new(
                    file.map_err(|error| io::Error::other(format!("cannot open {path}: {error}")))?,
                )
            }
            None => Box::new(io::stdout()),
        });
        let (sender, mut events) = mpsc::channel::<Event>(QUEUE);
        let writer = std::thread::spawn(move || {
            if config.prompt_log {
                crate::sched::follow_closely();
            } else {
                crate::sched::step_aside();
            }
            let batches =
                config.prompt_log && Duration::from_nanos(config.hb_interval_ms.nanos()) < BATCH;
            let mut line = Vec::new();
            while let Some(event) = events.blocking_recv() {
                let urgent = config.prompt_log && matches!(event.name, DEAD | ALIVE);
                out.write_all(crate::wire::encode(&event.record(config), &mut line))?;
                if urgent || events.is_empty() {
                    out.flush()?;
                }
                if batches && events.is_empty() {
                    std::thread::park_timeout(BATCH);
                }
            }
            out.flush()
        });
        Ok((Self { queue: sender, writer: writer.thread().clone() }, writer))
    }

    pub(crate) fn send(&self, event: Event) {
        let is_verdict = matches!(event.name, DEAD | ALIVE);
        let _ = self.queue.try_send(event);
        if is_verdict {
            self.writer.unpark();
        }
    }

    pub(crate) fn send_kv(&self, name: &'static str, details: Value) {
        if self.queue.capacity() > RESERVED {
            self.send(Event::now(name).details(details));
        }
    }
}
