//! The line protocol on a member's port: pings from anyone, and envelopes from peers.

use super::admission::{Admission, PendingGuard};
use super::line_connection::{Caller, LineConnection, MAX_UNAUTHENTICATED_LINE};
use crate::runtime::gossiper::MembershipHandle;
use crate::runtime::peer_handler::PeerHandler;
use crate::runtime::reporter::Reporter;
use kvnode_detector::metrics::Meter;
use kvnode_detector::race::{Pings, Responders};
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::secure::signer::WRONG_TOKEN;
use kvnode_detector::secure::token::TokenKind;
use kvnode_detector::wire::framing::Lines;
use kvnode_detector::wire::gate::Gate;
use kvnode_detector::wire::message::Message;
use kvnode_detector::wire::stream::Stream;
use kvnode_protocol::envelope::{Envelope, GREETING, MAX_ENVELOPE, PROTOCOL, PeerHello};
use kvnode_support::os::clock;
use kvnode_values::text::{clip, write_line};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

const IDLE: Duration = Duration::from_secs(60);

/// Whether both ends see the same two addresses. Otherwise a proxy or a NAT stands between them, and
/// can close the connection by itself.
fn is_direct(hello: &PeerHello, socket: &TcpStream) -> bool {
    let plain = |end: SocketAddr| (end.ip().to_canonical(), end.port());
    let ours = [socket.peer_addr(), socket.local_addr()].map(|end| end.ok().map(plain));
    hello.ends.is_some_and(|theirs| theirs.map(|end| Some(plain(end))) == ours)
}

/// Serves line connections. It answers a ping without leaving the real-time class, and takes envelopes
/// only from a caller with the right credentials.
pub(crate) struct LineServer {
    /// This member's, for its acks.
    pub uid: String,
    pub membership: MembershipHandle,
    pub keyring: Arc<Keyring>,
    pub peers: PeerHandler,
    pub reporter: Reporter,
    pub meter: Arc<Meter>,
    /// Only in race mode.
    pub responders: Option<Responders>,
}

impl Pings for LineServer {
    fn ack(&self, message: &Message) -> Option<Message<'_>> {
        let &Message::Ping { seq, ts_ms, .. } = message else { return None };
        // A watcher sends no time, and has no use for one.
        let ts_ms = ts_ms.map(|_| clock::wall_ms());
        Some(Message::Ack { seq, ts_ms, node: Some((&self.uid).into()), dismissed_ms: None })
    }

    fn answered(&self) {
        self.meter.count_ping();
    }
}

/// The greeting, if a connection's first line is one.
fn greeting_in(line: &[u8]) -> Result<Option<PeerHello>, String> {
    match serde_json::from_slice::<PeerHello>(line).ok().filter(|hello| hello.kind == GREETING) {
        Some(hello) if hello.protocol != PROTOCOL => Err(format!(
            "peer protocol {} is not supported; this node speaks {PROTOCOL}. Stop every member, \
             and start them all from one release",
            hello.protocol
        )),
        hello => Ok(hello),
    }
}

impl LineServer {
    /// Once any handshake has ended.
    fn identify(
        &self,
        hello: Option<PeerHello>,
        connection: &LineConnection,
    ) -> Result<Caller, String> {
        let Some(hello) = hello else { return Ok(Caller::Anyone) };
        let is_stranger = connection.gate.is_stranger();
        if hello.watcher.is_some() {
            let is_ours = !is_stranger && hello.watcher == self.membership.view().cluster;
            return Ok(if is_ours { Caller::Watcher } else { Caller::Anyone });
        }
        let admitted_by = self.keyring.current();
        admitted_by.check_certificate(connection.stream.session())?;
        if is_stranger {
            return Err(WRONG_TOKEN.into());
        }
        Ok(Caller::Peer { hello: hello.into(), admitted_by })
    }

    pub(super) fn serve(&self, stream: Stream, admission: &Admission, pending: PendingGuard) {
        let mut connection =
            LineConnection::new(stream, Gate::new(&self.keyring, &[TokenKind::Cluster]));
        let mut lines = Lines::new(MAX_UNAUTHENTICATED_LINE);
        let mut pending = Some(pending);
        let mut _permit = None;
        let mut _tether = None;
        let (mut is_first, mut hello) = (true, None);
        let mut next_race = 0;
        loop {
            let Some(line) = lines.next_line() else {
                if let Some(responders) = &self.responders
                    && lines.pending().is_empty()
                    && connection.is_plain_watcher()
                {
                    responders.race(connection.stream.socket(), &mut next_race, self);
                }
                if connection.read_more(&mut lines) { continue } else { return }
            };
            if std::mem::take(&mut is_first) {
                hello = match greeting_in(line) {
                    Ok(hello) => hello,
                    Err(why) => return self.refuse_peer(&mut connection, why),
                };
            }
            let mut is_request = match connection.gate.admit(line, &mut connection.reply) {
                Ok(is_request) => is_request,
                Err(why) => return self.refuse_peer(&mut connection, why),
            };
            if pending.is_some() && !connection.gate.is_in_handshake() {
                is_request &= hello.is_none();
                connection.caller = match self.identify(hello.take(), &connection) {
                    Ok(caller) => caller,
                    Err(why) => return self.refuse_peer(&mut connection, why),
                };
                match connection.caller.admit(admission) {
                    Ok(permit) => _permit = Some(permit),
                    Err(_) => return connection.refuse("too many connections".into(), true),
                }
                pending = None;
                let _ = connection.stream.socket().set_read_timeout(Some(IDLE));
                if let Caller::Peer { hello, .. } = &connection.caller {
                    if let Some(owner) = hello.tether {
                        connection.class.leave_realtime();
                        let is_direct = is_direct(hello, connection.stream.socket());
                        _tether = Some(self.membership.attach_tether(owner, is_direct));
                    }
                    lines.set_limit(MAX_ENVELOPE);
                    continue;
                }
            }
            if is_request {
                if let Err(why) = self.answer(line, &mut connection) {
                    return self.refuse_peer(&mut connection, why);
                }
                connection.gate.sign(&mut connection.reply, 0);
            }
            if !connection.reply.is_empty() && connection.send_reply().is_err() {
                return;
            }
        }
    }

    fn refuse_peer(&self, connection: &mut LineConnection, why: String) {
        self.note_refusal(connection.stream.socket(), &why);
        connection.refuse(why, false);
    }

    pub(super) fn note_refusal(&self, stream: &TcpStream, why: &str) {
        self.reporter.peer_refused(|| {
            let who =
                stream.peer_addr().map_or("a peer".into(), |address| address.ip().to_string());
            format!("refused {who}: {}", clip(why, 256))
        });
    }

    /// Writes the reply, unless the caller's certificate is no longer accepted.
    fn answer(&self, line: &[u8], connection: &mut LineConnection) -> Result<(), String> {
        let LineConnection { stream, caller, class, reply, .. } = connection;
        if line.len() <= MAX_UNAUTHENTICATED_LINE
            && let Some(mut ack) = Message::parse(line).ok().and_then(|it| self.ack(&it))
        {
            self.answered();
            if let (Caller::Anyone, Message::Ack { ts_ms, .. }) = (&caller, &mut ack) {
                *ts_ms = Some(clock::wall_ms());
            }
            ack.write(reply);
            return Ok(());
        }
        if !class.has_left() {
            class.leave_realtime();
        }
        let Caller::Peer { hello, admitted_by } = caller else {
            let error = "a member answers HEARTBEAT_PING on this protocol; use HTTP for the rest";
            Message::error(error).write(reply);
            return Ok(());
        };
        match serde_json::from_slice::<Envelope>(line) {
            Ok(envelope) => {
                let credentials = self.keyring.current();
                // A tether outlives any certificate, and its goodbye must still count.
                let is_goodbye = hello.tether.is_some_and(|owner| envelope.is_goodbye_of(owner));
                if !Arc::ptr_eq(&credentials, admitted_by) && !is_goodbye {
                    credentials.check_certificate(stream.session())?;
                    *admitted_by = credentials;
                }
                write_line(&self.peers.answer(envelope), reply);
            }
            Err(error) => Message::error(format!("bad peer message: {error}")).write(reply),
        }
        Ok(())
    }
}
