//! A worker: the pair's detector, pointed at the leader, with pings that say who sends them.

use crate::detect::Settings;
use crate::pair::{Detector, Target};
use crate::sinks::Sinks;
use crate::wire::client;
use crate::wire::framing::{Lines, MAX_LINE};
use crate::wire::link::{Caller, Link};
use crate::wire::message::{Message, WorkerPing};
use kvnode_support::os::clock::{self, US};
use kvnode_support::thread::lock;
use kvnode_values::address::Address;
use kvnode_values::millis::Millis;
use kvnode_values::tags::{StatedTags, Tags};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const GOODBYE_TIMEOUT: Duration = Duration::from_millis(700);

/// What a worker is started with.
pub struct WorkerParts<'a> {
    pub id: &'a str,
    pub tags: Tags,
    /// The leader's name in the log.
    pub leader_id: &'a str,
    pub leader: Address,
    pub caller: Caller,
    pub settings: Settings,
    pub sinks: Sinks,
}

/// Sends heartbeats to a leader, and watches the leader by its acks. Its generation is its start
/// time in microseconds, so the leader can tell a restart from a pause, and two that start together apart.
pub struct RunningWorker {
    detector: Detector,
    leader: Address,
    caller: Caller,
    /// Unstated by a worker that has never had any.
    tags: Arc<Mutex<StatedTags>>,
    /// `None` once it has been said.
    goodbye: Option<Vec<u8>>,
}

impl RunningWorker {
    pub fn start(parts: WorkerParts) -> io::Result<Self> {
        let WorkerParts { id, tags, leader_id, leader, caller, settings, sinks } = parts;
        let generation = Some(clock::wall() / US);
        let goodbye = Some(Message::Leave { worker_id: id.into(), generation }.to_line());
        let id = id.to_owned();
        let tags = if tags.is_empty() { StatedTags::Unstated } else { StatedTags::Stated(tags) };
        let tags = Arc::new(Mutex::new(tags));
        let stated_tags = tags.clone();
        let hb_interval_ms = Some(Millis::from_nanos(settings.interval));
        let mut target = Target::new(leader_id, leader.clone(), true, &settings);
        target.holds_connection = true;
        target.caller = caller.clone();
        target.ping = Box::new(move |seq, _, out| {
            let ping = WorkerPing {
                worker_id: (&id).into(),
                generation,
                hb_interval_ms,
                seq: Some(seq),
                holds_connection: true,
                identify: settings.crash_evidence,
                // The pinger does not wait for a change; the next ping will have it.
                tags: stated_tags.try_lock().map(|tags| tags.clone()).unwrap_or_default(),
            };
            Message::WorkerPing(ping).write(out);
        });
        Ok(Self {
            detector: Detector::start(settings, target, sinks)?,
            leader,
            caller,
            tags,
            goodbye,
        })
    }

    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    /// See `Keyring::reload`.
    pub fn reload(&self) -> io::Result<bool> {
        self.caller.reload()
    }

    pub fn set_tags(&self, tags: Tags) {
        *lock(&self.tags) = StatedTags::Stated(tags);
    }

    /// Stops pinging and tells the leader. The goodbye goes on the pings' own connection if it
    /// can: on another, it could overtake the last ping, which would register the worker again.
    pub fn leave(&mut self) -> io::Result<()> {
        let Some(goodbye) = self.goodbye.take() else { return Ok(()) };
        let connection = self.detector.stop_reading().connection;
        if connection.is_some_and(|link| Self::say_goodbye(&link, &goodbye).is_ok()) {
            return Ok(());
        }
        let link = self
            .caller
            .open(client::connect_to(&self.leader, GOODBYE_TIMEOUT)?, self.leader.host())?;
        Self::say_goodbye(&link, &goodbye)
    }

    fn say_goodbye(link: &Link, goodbye: &[u8]) -> io::Result<()> {
        link.socket.set_read_timeout(Some(GOODBYE_TIMEOUT))?;
        link.send(goodbye)?;
        let mut lines = Lines::new(MAX_LINE);
        let until = clock::now() + clock::span(GOODBYE_TIMEOUT);
        while link.fill(&mut lines, &mut &*link.socket)? > 0 && clock::now() < until {
            while let Some(line) = lines.next_line() {
                if let Ok(Message::Left { .. }) = Message::parse(line) {
                    return Ok(());
                }
            }
        }
        Err(io::Error::other("no answer"))
    }
}
