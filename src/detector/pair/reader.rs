//! The reader: keeps a connection to the peer, and waits on it for acks.

use super::addresses::PeerAddresses;
use super::connection::{Connection, PingLink, SOCKET_TIMEOUT};
use super::detector::DetectorState;
use super::dialer::{Dialer, Ready};
use super::raced_socket::RacedSocket;
use crate::wire::peeking::PeekingReader;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::os::socket;
use kvnode_support::thread::lock;
use std::io::ErrorKind;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The reader thread's own state.
struct Reader<'a> {
    shared: &'a DetectorState,
    dialer: Dialer<'a>,
    /// As of its last read.
    round_trip: Nanos,
}

/// Why the reader is done with a connection.
enum Ending {
    Stopping,
    Failed(String),
    /// This one answered first.
    Overtaken(Connection),
}

pub(super) fn run(shared: &DetectorState, addresses: PeerAddresses) {
    let mut reader = Reader { shared, dialer: Dialer::new(shared, addresses), round_trip: 0 };
    while !shared.finished() {
        let mut next = reader.connect();
        while let Some(connection) = next {
            next = reader.use_connection(connection);
        }
    }
}

impl Reader<'_> {
    fn connect(&mut self) -> Option<Connection> {
        let error = match self.dialer.connect(self.round_trip) {
            Ok(connection) => return connection,
            Err(error) => error,
        };
        if error.kind() == ErrorKind::ConnectionRefused {
            lock(&self.shared.acks).refused(self.shared);
        }
        self.report("peer_connect_failed", error.to_string());
        None
    }

    /// Returns the connection that takes its place, if there is one already.
    fn use_connection(&mut self, mut connection: Connection) -> Option<Connection> {
        let shared = self.shared;
        let stream = connection.link.socket.clone();
        // Before the first ping, so that no ack comes without its time or unseen by the checker.
        let peeking = shared.race.as_ref().map(|_| PeekingReader::new(stream.clone()));
        let peeking = match peeking.transpose() {
            Ok(peeking) => peeking,
            Err(error) => {
                shared.release_spares();
                self.report("peer_connect_failed", format!("no receive times: {error}"));
                return None;
            }
        };
        shared.release(0, || shared.unread.use_only(peeking.as_ref().map(|_| &stream)));
        // On the first connection the pinger starts at once.
        let is_first = shared.last_seq.load(SeqCst) == 0;
        if shared.reconnects_at_once() && !is_first && connection.repeated_at.is_none() {
            connection.repeat_ping(shared);
        }
        let pings = Arc::new(PingLink::new(connection.link.clone(), shared));
        let opened = clock::now();
        let raced = peeking.map(|peeking| RacedSocket::new(peeking, pings.sightings.clone()));
        lock(&shared.acks).open(shared, connection, raced);
        shared.release_spares();
        shared.tell_pingers(Some(pings));
        shared.flush_heartbeats();

        let ending = self.read_acks(&stream, opened);
        lock(&shared.acks).close();
        self.dialer.abandon_attempts();
        if !matches!(ending, Ending::Overtaken(_)) {
            shared.release(0, || shared.unread.use_only(None));
            shared.release_spares();
        }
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
                shared.tell_pingers(None);
                let was_answered = self.connections_without_ack() == 0;
                // A peer that closes after every ack must not be dialled in a tight loop.
                if was_answered && clock::now() - opened >= shared.settings.interval {
                    self.dialer.hurry();
                }
                if was_answered && shared.target.holds_connection {
                    self.dialer.insist();
                }
                self.report("peer_disconnected", why);
                None
            }
        }
    }

    fn read_acks(&mut self, stream: &TcpStream, opened: Nanos) -> Ending {
        let shared = self.shared;
        loop {
            if shared.target.recover {
                if let Some(ending) = self.await_answer(stream, opened) {
                    return ending;
                }
            } else if shared.race.is_some() {
                // Without the lock, so that a racer can read if this thread is slow to wake.
                socket::await_input(stream, SOCKET_TIMEOUT);
            }
            if shared.stopping.load(SeqCst) {
                return Ending::Stopping;
            }
            let last_ack = shared.handoff.last_ack();
            let mut acks = lock(&shared.acks);
            acks.read(shared);
            let failure = acks.failure.take();
            self.round_trip = acks.round_trip();
            drop(acks);
            shared.flush_heartbeats();
            match failure {
                _ if shared.stopping.load(SeqCst) => return Ending::Stopping,
                Some(why) => return Ending::Failed(why),
                None if shared.handoff.last_ack() != last_ack => self.dialer.abandon_attempts(),
                None => {}
            }
        }
    }

    /// Waits until the connection in use has something to read, and tries spare ones meanwhile.
    fn await_answer(&mut self, stream: &TcpStream, opened: Nanos) -> Option<Ending> {
        let shared = self.shared;
        let silent_since = || opened.max(shared.handoff.last_ack().at);
        while !shared.stopping.load(SeqCst) {
            let since = silent_since();
            match self.dialer.await_answer(stream, since, self.round_trip) {
                Ready::Current => break,
                Ready::Spare(spare) => return Some(Ending::Overtaken(spare)),
                // A racer has read an ack.
                Ready::Nothing if silent_since() != since => self.dialer.abandon_attempts(),
                Ready::Nothing if self.may_block_the_peer(since) => {
                    let why = "silent for too long; replacing the connection";
                    return Some(Ending::Failed(why.into()));
                }
                Ready::Nothing => {}
            }
        }
        None
    }

    /// Whether a connection that has been silent from `since` may be what keeps the peer from
    /// answering a spare one.
    fn may_block_the_peer(&self, since: Nanos) -> bool {
        let DetectorState { settings, target, handoff, .. } = self.shared;
        // The limit grows with each connection, or a slower link would never deliver an ack.
        let allowance = settings.timeout.max(2 * settings.interval).max(500 * MS);
        let limit = || allowance * u64::from(self.connections_without_ack().clamp(1, 4));
        !target.holds_connection && handoff.is_dead() && clock::now() > since + limit()
    }

    fn connections_without_ack(&self) -> u32 {
        lock(&self.shared.acks).connections_without_ack
    }

    fn report(&self, event: &'static str, error: String) {
        lock(&self.shared.acks).report(self.shared, event, error);
    }
}
