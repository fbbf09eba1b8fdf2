//! The reader: owns the connection, and stores the time of each ack. It never declares anything.

use super::unread::PeekingReader;
use super::{connector::Connector, detector::DetectorState};
use crate::detect::{Estimator, LastHeartbeat};
use crate::eventlog::{Importance, name};
use crate::os::clock::{self, MS, Nanos, SECOND, Stamp};
use crate::wire::framing::{Lines, timed_out};
use crate::wire::message::Message;
use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How long a socket call may block, and so how long a stop may go unnoticed.
const SOCKET_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_ACK_BYTES: usize = 64 * 1024;

/// The reader thread's own state.
struct Reader<'a> {
    shared: &'a DetectorState,
    estimator: Estimator,
    /// Counts the current connection too, until its first ack.
    connections_without_ack: u32,
    /// The last error logged, so that a retry loop does not repeat it.
    last_error: Option<String>,
}

pub(crate) fn run(shared: &DetectorState, mut connector: Connector, estimator: Estimator) {
    let settings = &shared.settings;
    let mut reader = Reader { shared, estimator, connections_without_ack: 0, last_error: None };
    while !shared.finished() {
        let retry_at = clock::now() + (settings.interval / 2).clamp(5 * MS, 500 * MS);
        match connector.connect(Duration::from_nanos(settings.timeout.clamp(SECOND, 3 * SECOND))) {
            Ok(stream) => reader.use_connection(Arc::new(stream)),
            Err(error) => reader.report("peer_connect_failed", error),
        }
        shared.reader_bell.wait_until(retry_at);
    }
}

impl Reader<'_> {
    fn use_connection(&mut self, stream: Arc<TcpStream>) {
        let shared = self.shared;
        let _ = stream.set_read_timeout(Some(SOCKET_TIMEOUT));
        let _ = stream.set_write_timeout(Some(SOCKET_TIMEOUT));
        // Before the first ping, so that no ack comes without its time or unseen by the checker.
        let start_peeking =
            |_| PeekingReader::new(&stream, &shared.read_progress, &shared.checker_bell);
        let peeking = match shared.race.as_ref().map(start_peeking).transpose() {
            Ok(peeking) => peeking,
            Err(error) => {
                return self.report("peer_connect_failed", format!("no receive times: {error}"));
            }
        };
        // If this fails, so does the first read.
        let _ = (&*stream).write_all(&shared.target.greeting);
        if self.connections_without_ack == 0 {
            shared
                .sinks
                .events
                .emit(Importance::Info, shared.event("peer_connected", Stamp::now()));
        }
        shared.connections.post(Some(stream.clone()), &shared.pinger_bell);
        self.connections_without_ack = self.connections_without_ack.saturating_add(1);
        if let Err(why) = self.read_acks(&stream, peeking) {
            let _ = stream.shutdown(Shutdown::Both);
            // Lets the pinger drop the connection before it logs a ping into it.
            shared.connections.post(None, &shared.pinger_bell);
            self.report("peer_disconnected", why);
        }
    }

    fn read_acks(
        &mut self,
        mut stream: &TcpStream,
        mut peeking: Option<PeekingReader>,
    ) -> Result<(), String> {
        let opened = clock::now();
        let mut lines = Lines::new(MAX_ACK_BYTES);
        loop {
            let result = match &mut peeking {
                Some(reader) => lines.fill(reader),
                None => lines.fill(&mut stream),
            };
            let now = Stamp::now();
            if self.shared.stopping.load(SeqCst) {
                return Ok(());
            }
            match result {
                Ok(0) => return Err("closed by the peer".into()),
                Err(error) if !timed_out(&error) => return Err(error.to_string()),
                _ => {}
            }
            let arrived = peeking.as_ref().map_or(now, PeekingReader::arrived);
            while let Some(line) = lines.next_line() {
                self.take(line, arrived);
            }
            if let Some(reader) = &mut peeking {
                reader.release().map_err(|error| error.to_string())?;
            }
            if self.is_half_open(now.mono, opened) {
                return Err("silent for too long; replacing the connection".into());
            }
        }
    }

    /// Whether to give up a connection that is open here and may be gone at the other end.
    fn is_half_open(&self, now: Nanos, opened: Nanos) -> bool {
        let DetectorState { settings, target, dead, .. } = self.shared;
        // The limit grows with each attempt, or a slower link would never deliver an ack.
        let allowance = settings.timeout.max(2 * settings.interval).max(500 * MS);
        let limit = allowance * u64::from(self.connections_without_ack.clamp(1, 4));
        let silence = now.saturating_sub(opened.max(self.shared.last_ack().at));
        target.recover && dead.load(SeqCst) && silence > limit
    }

    fn take(&mut self, line: &[u8], at: Stamp) {
        let expected = self.shared.target.answerer.as_deref();
        match Message::parse(line) {
            Ok(Message::Ack { seq, node, .. })
                if expected.is_none() || expected == node.as_deref() =>
            {
                self.ack(seq, at);
            }
            Ok(Message::Ack { .. }) => {
                self.report("peer_error", "another node answers here".into())
            }
            Ok(Message::Error { error }) => self.report("peer_error", error.into_owned()),
            Ok(_) => self.report("peer_error", "the answer is not an ack".into()),
            Err(error) => self.report("peer_error", error),
        }
    }

    fn ack(&mut self, seq: Option<u64>, at: Stamp) {
        let shared = self.shared;
        let deadline = self.estimator.next_deadline(at.mono, seq);
        let replaced = shared.store_ack(LastHeartbeat { at: at.mono, deadline });
        shared.set_race_deadline(Some(deadline));

        // A peer that does not echo `seq` is taken to answer the latest ping.
        let seq = seq.unwrap_or_else(|| shared.last_seq.load(SeqCst));
        let mut event = shared.event(name::ACK_RECEIVED, at).number("seq", seq);
        if let Some(round_trip) = shared.sent_at(seq).and_then(|sent| at.mono.checked_sub(sent)) {
            event = event.micros("rtt_us", round_trip);
        }
        shared.sinks.events.emit(Importance::Heartbeat, event);
        if deadline < replaced || shared.dead.load(SeqCst) {
            shared.checker_bell.ring();
        }
        if self.last_error.take().is_some() && self.connections_without_ack > 1 {
            shared.sinks.events.emit(Importance::Info, shared.event("peer_connected", at));
        }
        self.connections_without_ack = 0;
    }

    fn report(&mut self, event: &'static str, error: String) {
        if self.last_error.as_ref() != Some(&error) && !self.shared.stopping.load(SeqCst) {
            let event = self.shared.event(event, Stamp::now()).with("error", &error);
            self.shared.sinks.events.emit(Importance::Warning, event);
            self.last_error = Some(error);
        }
    }
}
