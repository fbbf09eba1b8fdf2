//! The JSONL log, written by a plain thread so that the runtime never waits on the disk.

use crate::clock::{self, US};
use crate::config::Config;
use serde_json::{Value, json};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::thread::JoinHandle;
use tokio::sync::mpsc;

const QUEUE: usize = 16_384;
/// Places that KV events may not take.
const RESERVED: usize = 2048;

pub struct Event {
    name: &'static str,
    mono: u64,
    wall_ms: u64,
    about_peer: bool,
    numbers: [Option<(&'static str, u64)>; 2],
    details: Value,
}

impl Event {
    pub fn now(name: &'static str) -> Self {
        Self { about_peer: false, ..Self::peer(name, clock::now(), [None; 2]) }
    }

    /// Does not allocate.
    pub fn peer(name: &'static str, mono: u64, numbers: [Option<(&'static str, u64)>; 2]) -> Self {
        Self {
            name,
            mono,
            wall_ms: clock::wall_ms(),
            about_peer: true,
            numbers,
            details: Value::Null,
        }
    }

    pub fn details(self, details: Value) -> Self {
        Self { details, ..self }
    }

    fn line(mut self, config: &Config) -> Value {
        for (key, value) in self.numbers.into_iter().flatten().chain([("mono_us", self.mono / US)])
        {
            self.details[key] = value.into();
        }
        json!({
            "ts_ms": self.wall_ms,
            "node_id": config.id,
            "run_id": config.run_id,
            "hb_interval_ms": config.hb_interval_ms,
            "hb_timeout_ms": config.hb_timeout_ms,
            "event": self.name,
            "peer_id": self.about_peer.then_some(&config.peer_id),
            "extra": self.details,
        })
    }
}

#[derive(Clone)]
pub struct Log(mpsc::Sender<Event>);

impl Log {
    /// The writer ends when every handle is gone.
    pub fn open(config: &'static Config) -> io::Result<(Self, JoinHandle<io::Result<()>>)> {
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
            crate::sched::step_aside();
            while let Some(event) = events.blocking_recv() {
                out.write_all(format!("{}\n", event.line(config)).as_bytes())?;
                if events.is_empty() {
                    out.flush()?;
                }
            }
            out.flush()
        });
        Ok((Self(sender), writer))
    }

    pub fn send(&self, event: Event) {
        let _ = self.0.try_send(event);
    }

    pub fn send_kv(&self, name: &'static str, details: Value) {
        if self.0.capacity() > RESERVED {
            self.send(Event::now(name).details(details));
        }
    }
}
