//! Reads acks, and stores the time of each. It never declares anything.
//!
//! The reader thread does this. In race mode so does any racer that finds an ack unread, if the lock is
//! free. The bytes stay in the socket until their acks are stored, so a thread that is pre-empted with the
//! lock can delay a verdict, but not cause one.

use super::connection::{Connection, PingLink};
use super::crash::CrashEvidence;
use super::detector::DetectorState;
use super::raced_socket::RacedSocket;
use crate::detect::{Estimator, Evidence, LastHeartbeat, Verdict, VerdictKind};
use crate::eventlog::{Importance, name};
use crate::wire::framing::timed_out;
use crate::wire::message::Message;
use kvnode_support::os::clock::{self, Nanos, Stamp};
use kvnode_support::os::socket;
use kvnode_values::cause::Cause;
use std::io::{self};
use std::net::Shutdown;
use std::sync::atomic::Ordering::SeqCst;

/// Different errors that are logged between two acks.
const MAX_LOGGED_ERRORS: usize = 16;
const REMEMBERED_ROUND_TRIPS: usize = 8;

/// A pinger's part before each ping: the last ack must have its time taken before the next one comes.
pub(super) fn catch_up(shared: &DetectorState, current: &PingLink) {
    if socket::unread_bytes(&current.link.socket) > 0 && !try_read(shared) {
        current.sightings.note(&current.link.socket);
    }
}

/// For a racer. False if another thread is reading.
pub(super) fn try_read(shared: &DetectorState) -> bool {
    shared.acks.try_lock().map(|mut acks| acks.read(shared)).is_ok()
}

/// What is kept between acks.
pub(super) struct AckReader {
    current: Option<Reading>,
    /// Why the connection in use has ended, until the reader thread has seen it.
    pub failure: Option<String>,
    estimator: Estimator,
    crash_watch: CrashEvidence,
    /// Whether evidence of a crash has been reported since the last ack.
    crash_reported: bool,
    /// Counts the current connection too, until its first ack.
    pub connections_without_ack: u32,
    /// The errors logged since the last ack, so that a retry loop does not repeat them.
    logged_errors: Vec<String>,
    /// By sequence number modulo the length.
    round_trips: [Option<Nanos>; REMEMBERED_ROUND_TRIPS],
    /// The last dismissal that a leader has told of.
    dismissed_ms: Option<u64>,
}

/// The connection in use.
struct Reading {
    connection: Connection,
    /// Only in race mode.
    raced: Option<RacedSocket>,
}

impl AckReader {
    pub(super) fn new(estimator: Estimator, known_to_listen: bool) -> Self {
        Self {
            current: None,
            failure: None,
            estimator,
            crash_watch: CrashEvidence::new(known_to_listen),
            crash_reported: false,
            connections_without_ack: 0,
            logged_errors: Vec::new(),
            round_trips: Default::default(),
            dismissed_ms: None,
        }
    }

    /// Takes up a connection, and the acks that are in its buffer.
    pub(super) fn open(
        &mut self,
        shared: &DetectorState,
        mut connection: Connection,
        raced: Option<RacedSocket>,
    ) {
        if self.connections_without_ack == 0 {
            let event = shared.event("peer_connected", clock::stamp());
            shared.sinks.events.emit(Importance::Info, event);
        }
        self.connections_without_ack = self.connections_without_ack.saturating_add(1);
        self.take_lines(shared, &mut connection, clock::stamp());
        (self.current, self.failure) = (Some(Reading { connection, raced }), None);
    }

    pub(super) fn close(&mut self) {
        self.current = None;
    }

    /// Reads what has come. Outside race mode it waits for bytes, up to the socket's timeout.
    pub(super) fn read(&mut self, shared: &DetectorState) {
        let Some(mut reading) = self.current.take() else { return };
        let mut result = self.read_from(shared, &mut reading);
        while result.is_ok() && reading.raced.as_ref().is_some_and(RacedSocket::stopped_short) {
            result = self.read_from(shared, &mut reading);
        }
        match result {
            Err(error) if !timed_out(&error) => {
                // Wakes the reader thread, if this is another.
                let _ = reading.connection.link.socket.shutdown(Shutdown::Both);
                self.failure = Some(error.to_string());
            }
            _ => self.current = Some(reading),
        }
    }

    fn read_from(&mut self, shared: &DetectorState, reading: &mut Reading) -> io::Result<()> {
        let Reading { connection, raced } = reading;
        let Connection { link, lines, .. } = connection;
        let count = match raced {
            Some(socket) => link.fill(lines, socket)?,
            None => link.fill(lines, &mut &*link.socket)?,
        };
        let arrived = raced.as_ref().map_or_else(clock::stamp, |it| it.peeking.arrived());
        if count == 0 {
            return Err(io::Error::other("closed by the peer"));
        } else if !shared.stopping.load(SeqCst) {
            self.take_lines(shared, connection, arrived);
        }
        let mut released = Ok(());
        if let Some(RacedSocket { peeking, .. }) = raced {
            shared.release(peeking.held() as u64, || released = peeking.release());
        }
        released
    }

    fn take_lines(&mut self, shared: &DetectorState, connection: &mut Connection, at: Stamp) {
        while let Some(line) = connection.lines.next_line() {
            self.take(shared, line, at, connection.repeated_at.take());
        }
    }

    /// An attempt to connect was refused while there was no connection.
    pub(super) fn refused(&mut self, shared: &DetectorState) {
        let cause = self.crash_watch.refused();
        self.report_crash(shared, cause);
    }

    /// The least of the recent ones, since the acks of a backlog say nothing of the link.
    pub(super) fn round_trip(&self) -> Nanos {
        self.round_trips.iter().flatten().copied().min().unwrap_or(0)
    }

    /// `repeated_at` is when the ping that this answers was sent, if the pinger did not send it.
    fn take(&mut self, shared: &DetectorState, line: &[u8], at: Stamp, repeated_at: Option<Nanos>) {
        match Message::parse(line) {
            Ok(Message::Ack { seq, node, dismissed_ms, .. })
                if shared.target.accepts(node.as_deref()) =>
            {
                match self.crash_watch.answered(node.as_deref()) {
                    // The new process's next ack is its return.
                    Some(cause) if shared.settings.crash_evidence => {
                        self.report_crash(shared, Some(cause));
                    }
                    _ => self.ack(shared, seq, at, repeated_at),
                }
                dismissed_ms.inspect(|&ms| _ = self.pass_on_dismissal(shared, ms, at));
            }
            // The leader is alive, though it takes no pings from this worker.
            Ok(Message::Superseded { error, dismissed_ms }) => {
                self.ack(shared, None, at, repeated_at);
                if self.pass_on_dismissal(shared, dismissed_ms, at) {
                    self.report(shared, "peer_error", error.into_owned());
                }
            }
            Ok(Message::Ack { .. }) => {
                let cause = self.crash_watch.stranger_answered();
                self.report_crash(shared, cause);
                self.report(shared, "peer_error", "another node answers here".into())
            }
            Ok(Message::Error { error }) => self.report(shared, "peer_error", error.into_owned()),
            Ok(_) => self.report(shared, "peer_error", "the answer is not an ack".into()),
            Err(error) => self.report(shared, "peer_error", error),
        }
    }

    fn ack(
        &mut self,
        shared: &DetectorState,
        seq: Option<u64>,
        at: Stamp,
        repeated_at: Option<Nanos>,
    ) {
        let deadline = self.estimator.next_deadline(at.mono, seq);
        let concerns_checker = shared.handoff.store_ack(LastHeartbeat { at: at.mono, deadline });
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
        shared.sinks.events.record(Importance::Heartbeat, event);
        if concerns_checker {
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
    }

    /// A leader repeats a dismissal in every answer, since any one may be lost. True the first time.
    fn pass_on_dismissal(&mut self, shared: &DetectorState, dismissed_ms: u64, at: Stamp) -> bool {
        let DetectorState { target, sinks, .. } = shared;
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

    fn report_crash(&mut self, shared: &DetectorState, cause: Option<Cause>) {
        if cause.is_some() && shared.settings.crash_evidence {
            self.crash_reported = true;
            shared.report_crash(cause);
        }
    }

    pub(super) fn report(&mut self, shared: &DetectorState, event: &'static str, error: String) {
        let is_new = !self.logged_errors.contains(&error);
        let has_room = self.logged_errors.len() < MAX_LOGGED_ERRORS;
        if is_new && has_room && !shared.stopping.load(SeqCst) {
            let event = shared.event(event, clock::stamp()).with("error", &error);
            shared.sinks.events.emit(Importance::Warning, event);
            self.logged_errors.push(error);
        }
    }
}
