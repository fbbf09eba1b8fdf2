//! A worker: the pair's detector, pointed at the leader, with pings that say who sends them.

use crate::detect::{Settings, Sinks};
use crate::os::clock::{self, MS};
use crate::pair::{Detector, Target};
use crate::wire::client::Address;
use crate::wire::framing::{Lines, MAX_LINE};
use crate::wire::message::{Message, WorkerPing};
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

const GOODBYE_TIMEOUT: Duration = Duration::from_millis(700);

/// Sends heartbeats to a leader, and watches the leader by its acks. Its generation is its start
/// time, so the leader can tell a restart from a pause.
pub(crate) struct Worker {
    detector: Detector,
    leader: Address,
    goodbye: Vec<u8>,
}

impl Worker {
    pub(crate) fn start(
        id: &str,
        leader_id: &str,
        leader: Address,
        settings: Settings,
        sinks: Sinks,
    ) -> io::Result<Self> {
        let generation = Some(clock::wall_ms());
        let goodbye = Message::Leave { worker_id: id.into(), generation }.to_line();
        let id = id.to_owned();
        let hb_interval_ms = Some(settings.interval / MS);
        let mut target = Target::new(leader_id, leader.clone(), true, &settings);
        target.holds_connection = true;
        target.ping = Box::new(move |seq, _, out| {
            let ping = WorkerPing {
                worker_id: (&id).into(),
                generation,
                hb_interval_ms,
                seq: Some(seq),
                holds_connection: true,
                identify: settings.crash_evidence,
            };
            Message::WorkerPing(ping).write(out);
        });
        Ok(Self { detector: Detector::start(settings, target, sinks)?, leader, goodbye })
    }

    /// Stops pinging and tells the leader. The goodbye goes on the pings' own connection if it
    /// can: on another, it could overtake the last ping, which would register the worker again.
    pub(crate) fn leave(mut self) -> io::Result<()> {
        let connection = self.detector.stop_reading().connection;
        if connection.is_some_and(|stream| self.say_goodbye(&stream).is_ok()) {
            return Ok(());
        }
        self.say_goodbye(&self.leader.connect(GOODBYE_TIMEOUT)?)
    }

    fn say_goodbye(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(GOODBYE_TIMEOUT))?;
        stream.write_all(&self.goodbye)?;
        let mut lines = Lines::new(MAX_LINE);
        let until = clock::now() + clock::span(GOODBYE_TIMEOUT);
        while lines.fill(&mut stream)? > 0 && clock::now() < until {
            while let Some(line) = lines.next_line() {
                if let Ok(Message::Left { .. }) = Message::parse(line) {
                    return Ok(());
                }
            }
        }
        Err(io::Error::other("no answer"))
    }
}
