//! The reader: owns the connection, and stores the time of each ack. It never declares anything.

use super::addresses::PeerAddresses;
use super::connection::Connection;
use super::crash::CrashEvidence;
use super::detector::DetectorState;
use super::dialer::{Dialer, Ready};
use super::unread::PeekingReader;
use crate::detect::{Estimator, Evidence, LastHeartbeat, Verdict, VerdictKind};
use crate::eventlog::{Importance, name};
use crate::wire::framing::timed_out;
use crate::wire::message::Message;
use kvnode_support::os::clock::{self, MS, Nanos, Stamp};
use kvnode_support::os::socket;
use kvnode_values::cause::Cause;
use std::io::ErrorKind;
use std::net::Shutdown;
use std::sync::atomic::Ordering::SeqCst;

/// Different errors that are logged between two acks.
const MAX_LOGGED_ERRORS: usize = 16;
const REMEMBERED_ROUND_TRIPS: usize = 8;

/// The reader thread's own state.
struct Reader<'a> {
    shared: &'a DetectorState,
    dialer: Dialer<'a>,
    estimator: Estimator,
    crash_watch: CrashEvidence,
    /// Whether evidence of a crash has been reported since the last ack.
    crash_reported: bool,
    /// Counts the current connection too, until its first ack.
    connections_without_ack: u32,
    /// The errors logged since the last ack, so that a retry loop does not repeat them.
    logged_errors: Vec<String>,
    /// By sequence number modulo the length.
    round_trips: [Option<Nanos>; REMEMBERED_ROUND_TRIPS],
    /// The last dismissal that a leader has told of.
    dismissed_ms: Option<u64>,
}

/// Why the reader is done with a connection.
enum Ending {
    Stopping,
    Failed(String),
    /// This one answered first.
    Overtaken(Connection),
}

pub(crate) fn run(shared: &DetectorState, addresses: PeerAddresses, estimator: Estimator) {
    let mut reader = Reader {
        shared,
        dialer: Dialer::new(shared, addresses),
        estimator,
        crash_watch: CrashEvidence::new(shared.target.known_to_listen),
        crash_reported: false,
        connections_without_ack: 0,
        logged_errors: Vec::new(),
        round_trips: Default::default(),
        dismissed_ms: None,
    };
    while !shared.finished() {
        let mut next = reader.connect();
        while let Some(connection) = next {
            next = reader.use_connection(connection);
        }
    }
}

impl Reader<'_> {
    fn connect(&mut self) -> Option<Connection> {
        let error = match self.dialer.connect(self.round_trip()) {
            Ok(connection) => return connection,
            Err(error) => error,
        };
        if error.kind() == ErrorKind::ConnectionRefused {
            let cause = self.crash_watch.refused();
            self.report_crash(cause);
        }
        self.report("peer_connect_failed", error.to_string());
        None
    }

    /// Returns the connection that takes its place, if there is one already.
    fn use_connection(&mut self, mut connection: Connection) -> Option<Connection> {
        let shared = self.shared;
        let stream = connection.link.socket.clone();
        // Before the first ping, so that no ack comes without its time or unseen by the checker.
        let start_peeking =
            |_| PeekingReader::new(&stream, &shared.read_progress, &shared.checker_bell);
        let peeking = match shared.race.as_ref().map(start_peeking).transpose() {
            Ok(peeking) => peeking,
            Err(error) => {
                shared.read_progress.release_spares(&shared.checker_bell);
                self.report("peer_connect_failed", format!("no receive times: {error}"));
                return None;
            }
        };
        // On the first connection the pinger starts at once.
        let is_first = shared.last_seq.load(SeqCst) == 0;
        if shared.reconnects_at_once() && !is_first && connection.repeated_at.is_none() {
            connection.repeat_ping(shared);
        }
        if self.connections_without_ack == 0 {
            let event = shared.event("peer_connected", clock::stamp());
            shared.sinks.events.emit(Importance::Info, event);
        }
        shared.connections.post(Some(connection.link.clone()), &shared.pinger_bell);
        self.connections_without_ack = self.connections_without_ack.saturating_add(1);
        let opened = clock::now();
        let ending = self.read_acks(connection, opened, peeking);
        self.dialer.abandon_attempts();
        match ending {
            Ending::Stopping => None,
            Ending::Overtaken(spare) => {
                // Its stale pings must not arrive later, as after a worker's goodbye.
                socket::discard_on_close(&stream);
                self.report("peer_disconnected", "silent, and a fresh connection answered".into());
                Some(spare)
            }
            Ending::Failed(why) => {
                let _ = stream.shutdown(Shutdown::Both);
                // Lets the pinger drop the connection before it logs a ping into it.
                shared.connections.post(None, &shared.pinger_bell);
                // A peer that closes after every ack must not be dialled in a tight loop.
                let lasted = clock::now() - opened >= shared.settings.interval;
                if self.connections_without_ack == 0 && lasted {
                    self.dialer.hurry();
                }
                if self.connections_without_ack == 0 && shared.target.holds_connection {
                    self.dialer.insist();
                }
                self.report("peer_disconnected", why);
                None
            }
        }
    }

    fn read_acks(
        &mut self,
        connection: Connection,
        opened: Nanos,
        mut peeking: Option<PeekingReader>,
    ) -> Ending {
        let Connection { link, mut lines, mut repeated_at } = connection;
        let stream = &*link.socket;
        let shared = self.shared;
        let mut arrived = clock::stamp();
        loop {
            while let Some(line) = lines.next_line() {
                self.take(line, arrived, repeated_at.take());
            }
            if let Some(Err(error)) = peeking.as_mut().map(PeekingReader::release) {
                return Ending::Failed(error.to_string());
            }
            while shared.target.recover && !shared.stopping.load(SeqCst) {
                let since = opened.max(shared.last_ack().at);
                match self.dialer.await_answer(stream, since, self.round_trip()) {
                    Ready::Current => break,
                    Ready::Spare(spare) => return Ending::Overtaken(spare),
                    Ready::Nothing if self.may_block_the_peer(since) => {
                        return Ending::Failed(
                            "silent for too long; replacing the connection".into(),
                        );
                    }
                    Ready::Nothing => {}
                }
            }
            if shared.stopping.load(SeqCst) {
                return Ending::Stopping;
            }
            let result = match &mut peeking {
                Some(reader) => link.fill(&mut lines, reader),
                None => link.fill(&mut lines, &mut &*stream),
            };
            let now = clock::stamp();
            arrived = peeking.as_ref().map_or(now, PeekingReader::arrived);
            match result {
                _ if shared.stopping.load(SeqCst) => return Ending::Stopping,
                Ok(0) => return Ending::Failed("closed by the peer".into()),
                Err(error) if !timed_out(&error) => return Ending::Failed(error.to_string()),
                _ => {}
            }
        }
    }

    /// Whether a connection that has been silent from `since` may be what keeps the peer from
    /// answering a spare one.
    fn may_block_the_peer(&self, since: Nanos) -> bool {
        let DetectorState { settings, target, dead, .. } = self.shared;
        // The limit grows with each connection, or a slower link would never deliver an ack.
        let allowance = settings.timeout.max(2 * settings.interval).max(500 * MS);
        let limit = allowance * u64::from(self.connections_without_ack.clamp(1, 4));
        !target.holds_connection && dead.load(SeqCst) && clock::now() > since + limit
    }

    /// The least of the recent ones, since the acks of a backlog say nothing of the link.
    fn round_trip(&self) -> Nanos {
        self.round_trips.iter().flatten().copied().min().unwrap_or(0)
    }

    /// `repeated_at` is when the ping that this answers was sent, if the pinger did not send it.
    fn take(&mut self, line: &[u8], at: Stamp, repeated_at: Option<Nanos>) {
        match Message::parse(line) {
            Ok(Message::Ack { seq, node, dismissed_ms, .. })
                if self.shared.target.accepts(node.as_deref()) =>
            {
                match self.crash_watch.answered(node.as_deref()) {
                    // The new process's next ack is its return.
                    Some(cause) if self.shared.settings.crash_evidence => {
                        self.report_crash(Some(cause));
                    }
                    _ => self.ack(seq, at, repeated_at),
                }
                dismissed_ms.inspect(|&ms| _ = self.pass_on_dismissal(ms, at));
            }
            // The leader is alive, though it takes no pings from this worker.
            Ok(Message::Superseded { error, dismissed_ms }) => {
                self.ack(None, at, repeated_at);
                if self.pass_on_dismissal(dismissed_ms, at) {
                    self.report("peer_error", error.into_owned());
                }
            }
            Ok(Message::Ack { .. }) => {
                let cause = self.crash_watch.stranger_answered();
                self.report_crash(cause);
                self.report("peer_error", "another node answers here".into())
            }
            Ok(Message::Error { error }) => self.report("peer_error", error.into_owned()),
            Ok(_) => self.report("peer_error", "the answer is not an ack".into()),
            Err(error) => self.report("peer_error", error),
        }
    }

    fn ack(&mut self, seq: Option<u64>, at: Stamp, repeated_at: Option<Nanos>) {
        let shared = self.shared;
        let deadline = self.estimator.next_deadline(at.mono, seq);
        let replaced = shared.store_ack(LastHeartbeat { at: at.mono, deadline });
        shared.set_race_deadline(Some(deadline));

        // A peer that does not echo `seq` is taken to answer the latest ping.
        let seq = seq.unwrap_or_else(|| shared.last_seq.load(SeqCst));
        let mut event = shared.event(name::ACK_RECEIVED, at).number("seq", seq);
        let sent_at = repeated_at.or_else(|| shared.sent_at(seq));
        if let Some(round_trip) = sent_at.and_then(|sent| at.mono.checked_sub(sent)) {
            event = event.micros("rtt_us", round_trip);
            shared.sinks.meter.round_trips.record(round_trip);
            self.round_trips[seq as usize % REMEMBERED_ROUND_TRIPS] = Some(round_trip);
        }
        shared.sinks.events.emit(Importance::Heartbeat, event);
        if deadline < replaced || shared.dead.load(SeqCst) {
            shared.checker_bell.ring();
        }
        if !self.logged_errors.is_empty() && self.connections_without_ack > 1 {
            shared.sinks.events.emit(Importance::Info, shared.event("peer_connected", at));
        }
        if std::mem::take(&mut self.crash_reported) {
            shared.report_crash(None);
        }
        self.logged_errors.clear();
        self.connections_without_ack = 0;
        self.dialer.abandon_attempts();
    }

    /// A leader repeats a dismissal in every answer, since any one may be lost. True the first time.
    fn pass_on_dismissal(&mut self, dismissed_ms: u64, at: Stamp) -> bool {
        let DetectorState { target, sinks, .. } = self.shared;
        let is_new = self.dismissed_ms.replace(dismissed_ms) != Some(dismissed_ms);
        if is_new {
            let evidence = Evidence::Dismissal { at_ms: dismissed_ms };
            sinks.verdicts.queue(&Verdict::new(
                target.id.clone(),
                at,
                VerdictKind::Dismissed,
                evidence,
            ));
            sinks.verdicts.wake();
        }
        is_new
    }

    fn report_crash(&mut self, cause: Option<Cause>) {
        if cause.is_some() && self.shared.settings.crash_evidence {
            self.crash_reported = true;
            self.shared.report_crash(cause);
        }
    }

    fn report(&mut self, event: &'static str, error: String) {
        let is_new = !self.logged_errors.contains(&error);
        let has_room = self.logged_errors.len() < MAX_LOGGED_ERRORS;
        if is_new && has_room && !self.shared.stopping.load(SeqCst) {
            let event = self.shared.event(event, clock::stamp()).with("error", &error);
            self.shared.sinks.events.emit(Importance::Warning, event);
            self.logged_errors.push(error);
        }
    }
}
