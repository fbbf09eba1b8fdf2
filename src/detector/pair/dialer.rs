//! Opens the reader's connections: the first, the next after a close, and spare ones while an ack is
//! overdue.

use super::addresses::PeerAddresses;
use super::connection::{Connection, SOCKET_TIMEOUT};
use super::detector::DetectorState;
use crate::detect::{Path, RedialPace, Silence};
use crate::wire::dial::Dial;
use crate::wire::message::Message;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::os::socket;
use kvnode_support::os::socket::{PollFd, PollFlags};
use std::io;
use std::net::TcpStream;
use std::os::fd::AsFd;

/// Attempts under way while packets are lost. At the pace of `RedialPace`, each has over three round
/// trips.
const MAX_ATTEMPTS: usize = 8;
/// The same while the peer's host takes the pings, where each attempt costs it a connection.
const MAX_ATTEMPTS_DELIVERED: usize = 2;
/// The oldest attempt is kept this long, in case the link has become far slower than it was.
const MAX_ATTEMPT_AGE: Nanos = 30 * SECOND;
/// After a held connection is lost, attempts come this often, or at this fraction of the time since
/// then. So one falls near the end of a leader's grace, however long that is.
const INSISTENT_WAIT: Nanos = 50 * MS;
const INSISTENT_FRACTION: u64 = 20;

/// One try at a connection.
struct Attempt {
    began: Nanos,
    stage: Stage,
}

/// How far an attempt has got.
enum Stage {
    Dialing(Dial),
    /// A spare connection that waits for the ack to its one ping.
    Pinged(Connection),
}

/// What ended a wait for an ack.
pub(super) enum Ready {
    /// The connection in use has something to read.
    Current,
    /// A spare connection has an ack in its buffer.
    Spare(Connection),
    Nothing,
}

/// The attempts that are under way, and their pace. It runs on the reader's thread.
pub(super) struct Dialer<'a> {
    shared: &'a DetectorState,
    addresses: PeerAddresses,
    pace: RedialPace,
    /// Oldest first.
    attempts: Vec<Attempt>,
    last_attempt: Option<Nanos>,
    /// While this is under the usual period, it is the wait before the next attempt, and doubles.
    hurried_wait: Nanos,
    /// The last attempt was refused, which leaves nothing to hurry for.
    refused: bool,
    /// When a held connection was last lost.
    lost_at: Option<Nanos>,
}

impl<'a> Dialer<'a> {
    pub(super) fn new(shared: &'a DetectorState, addresses: PeerAddresses) -> Self {
        let pace = RedialPace::new(shared.settings.interval);
        let attempts = Vec::new();
        let mut dialer = Self {
            shared,
            addresses,
            pace,
            attempts,
            last_attempt: None,
            refused: false,
            lost_at: None,
            hurried_wait: Nanos::MAX,
        };
        dialer.hurry();
        dialer
    }

    /// Makes the next few attempts in quick succession. A dying process can still accept one
    /// connection after it has closed another.
    pub(super) fn hurry(&mut self) {
        if self.shared.reconnects_at_once() {
            self.hurried_wait = MS / 2;
        }
    }

    /// Keeps the attempts frequent for a while, through refusals too.
    pub(super) fn insist(&mut self) {
        self.lost_at = Some(clock::now());
    }

    /// Closes the spare connections, and forgets the attempts.
    pub(super) fn abandon_attempts(&mut self) {
        self.attempts.drain(..).for_each(Attempt::abandon);
    }

    /// While there is no connection: waits a little for one. An error is that of one attempt.
    pub(super) fn connect(&mut self, round_trip: Nanos) -> io::Result<Option<Connection>> {
        let now = clock::now();
        let mut period = self.pace.period(round_trip);
        if let Some(lost_at) = self.lost_at.filter(|_| self.attempts.is_empty()) {
            period = period.min(INSISTENT_WAIT.max((now - lost_at) / INSISTENT_FRACTION));
        }
        let wait = if self.refused { period } else { period.min(self.hurried_wait) };
        let mut due = self.last_attempt.map_or(now, |last| last + wait);
        if !self.attempts.is_empty() {
            // An attempt that hangs is no reason for haste, and only recovery overlaps them.
            let overlapping = self.last_attempt.filter(|_| self.shared.target.recover);
            due = overlapping.map_or(Nanos::MAX, |last| last + period);
        }
        if now >= due {
            self.hurried_wait = self.hurried_wait.saturating_mul(2);
            self.start_attempt(now, MAX_ATTEMPTS);
        } else if self.attempts.is_empty() {
            self.shared.reader_bell.wait_until(due);
        } else {
            self.await_sockets(None, due);
        }
        for index in 0..self.attempts.len() {
            let Stage::Dialing(dial) = &mut self.attempts[index].stage else { continue };
            match dial.advance(clock::now()) {
                Ok(None) => {}
                Ok(Some(stream)) => {
                    if std::mem::take(&mut self.refused) {
                        self.hurry();
                    }
                    self.abandon_attempts();
                    self.addresses.prefer(&stream);
                    return Connection::new(stream, self.shared).map(Some);
                }
                Err(error) => {
                    self.attempts.remove(index);
                    self.refused = error.kind() == io::ErrorKind::ConnectionRefused;
                    return Err(self.addresses.explain(error));
                }
            }
        }
        Ok(None)
    }

    /// Waits a little for an answer on `current`, which has been silent from `since`. If an ack is
    /// overdue, it tries spare connections too.
    pub(super) fn await_answer(
        &mut self,
        current: &TcpStream,
        since: Nanos,
        round_trip: Nanos,
    ) -> Ready {
        let now = clock::now();
        let mut until = self.pace.overdue_at(since);
        if now >= until {
            let path = self.path(current);
            let deadline = self.shared.handoff.last_ack().deadline;
            let last_attempt = self.last_attempt.unwrap_or(0);
            let due = self.pace.next_attempt(&Silence {
                since,
                deadline,
                round_trip,
                path,
                last_attempt,
            });
            // After a stall of our own, the ack may be there already.
            if now >= due && socket::unread_bytes(current) == 0 {
                let limit =
                    if path == Path::Losing { MAX_ATTEMPTS } else { MAX_ATTEMPTS_DELIVERED };
                self.start_attempt(now, limit);
            }
            // The path may change meanwhile.
            until = due.min(now + self.pace.period(round_trip));
        }
        if self.await_sockets(Some(current), until) {
            Ready::Current
        } else {
            self.advance_spares()
        }
    }

    fn path(&self, current: &TcpStream) -> Path {
        let all_taken = |stream: &TcpStream| socket::unacknowledged_bytes(stream) == 0;
        let spare_delivered = |attempt: &Attempt| matches!(&attempt.stage, Stage::Pinged(spare) if all_taken(&spare.link.socket));
        // The latest ping may just be on its way.
        let interval = self.shared.settings.interval;
        let takes_pings = all_taken(current)
            || socket::path_info(current).since_last_ack < interval + interval / 4;
        if takes_pings || self.attempts.iter().any(spare_delivered) {
            Path::Delivering
        } else {
            Path::Losing
        }
    }

    /// Makes room under `limit` by giving up the older attempts, but not the oldest.
    fn start_attempt(&mut self, now: Nanos, limit: usize) {
        if self.attempts.first().is_some_and(|oldest| now > oldest.began + MAX_ATTEMPT_AGE) {
            self.attempts.remove(0).abandon();
        }
        while self.attempts.len() >= limit {
            self.attempts.remove(1).abandon();
        }
        let settings = &self.shared.settings;
        let spread = (settings.interval / 2).min(settings.timeout / 4);
        let timeout = settings.timeout.clamp(SECOND, 3 * SECOND);
        let dial = Dial::new(self.addresses.current(), spread, timeout);
        self.attempts.push(Attempt { began: now, stage: Stage::Dialing(dial) });
        self.last_attempt = Some(now);
    }

    /// Sleeps until a socket is ready, or an attempt or the caller has something to do. True if
    /// `current` is ready.
    fn await_sockets(&self, current: Option<&TcpStream>, until: Nanos) -> bool {
        let mut until = until.min(clock::now() + clock::span(SOCKET_TIMEOUT));
        if let Some(current) = current
            && self.attempts.is_empty()
        {
            // The usual case, in which nothing may be freed between an ack and its timestamp.
            return socket::await_any(&mut [readable(current)], until);
        }
        let mut sockets: Vec<_> = current.map(readable).into_iter().collect();
        for attempt in &self.attempts {
            match &attempt.stage {
                Stage::Dialing(dial) => {
                    sockets.extend(dial.sockets());
                    until = until.min(dial.next_step());
                }
                Stage::Pinged(spare) => sockets.push(readable(&spare.link.socket)),
            }
        }
        socket::await_any(&mut sockets, until)
            && current.is_some()
            && sockets[0].any() != Some(false)
    }

    /// Takes each attempt a step further. One that fails is dropped without a word, since the
    /// connection in use still stands.
    fn advance_spares(&mut self) -> Ready {
        let shared = self.shared;
        self.attempts.retain_mut(|attempt| attempt.advance(shared).is_ok());
        let Some(index) = self.attempts.iter().position(|attempt| attempt.has_ack(shared)) else {
            shared.release_spares();
            return Ready::Nothing;
        };
        let Stage::Pinged(spare) = self.attempts.remove(index).stage else { return Ready::Nothing };
        self.abandon_attempts();
        self.addresses.prefer(&spare.link.socket);
        Ready::Spare(spare)
    }
}

fn readable(stream: &TcpStream) -> PollFd<'_> {
    PollFd::new(stream.as_fd(), PollFlags::POLLIN)
}

impl Attempt {
    /// Pings once it has connected, and reads what has come.
    fn advance(&mut self, shared: &DetectorState) -> io::Result<()> {
        match &mut self.stage {
            Stage::Dialing(dial) => {
                if let Some(stream) = dial.advance(clock::now())? {
                    let mut spare = Connection::new(stream, shared)?;
                    if shared.race.is_some() {
                        shared.release(0, || shared.unread.add_spare(&spare.link.socket));
                    }
                    spare.repeat_ping(shared);
                    self.stage = Stage::Pinged(spare);
                }
            }
            Stage::Pinged(Connection { link, lines, .. }) => {
                let stream = &link.socket;
                if !socket::await_any(&mut [readable(stream)], 0) {
                    return Ok(());
                }
                if shared.race.is_some() {
                    shared.unread.hold_spare(stream);
                }
                if link.fill(lines, &mut &**stream)? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
        }
        Ok(())
    }

    /// Whether a whole ack from the right node is in its buffer.
    fn has_ack(&self, shared: &DetectorState) -> bool {
        let Stage::Pinged(spare) = &self.stage else { return false };
        let lines = spare.lines.pending().split_inclusive(|&byte| byte == b'\n');
        lines.filter(|line| line.ends_with(b"\n")).any(|line| {
            matches!(Message::parse(line), Ok(Message::Ack { node, .. }) if shared.target.accepts(node.as_deref()))
        })
    }

    fn abandon(self) {
        if let Stage::Pinged(spare) = self.stage {
            socket::discard_on_close(&spare.link.socket);
        }
    }
}
