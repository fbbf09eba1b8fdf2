//! Sorts each connection by its first byte: `{` begins the line protocol, anything else is HTTP.
//! Nothing on the port is ever read as a length.

use super::admission::{ConnectionLimit, PendingConnections, same_token};
use crate::cluster::http::{self, AccessControl};
use crate::cluster::node::Node;
use crate::cluster::protocol::envelope::{
    Envelope, GREETING, MAX_ENVELOPE, PROTOCOL, PeerBody, PeerHello,
};
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::note::Note;
use crate::os::{clock, process, sched};
use crate::wire::client::Address;
use crate::wire::framing::{Lines, timed_out};
use crate::wire::listener::Service;
use crate::wire::message::{Message, write_line};
use crate::wire::serve::{Class, hang_up};
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

const MAX_PEER_CONNECTIONS: usize = 2048;
const MAX_PENDING_CONNECTIONS: usize = 1024;
/// Until a connection has shown the cluster token.
const MAX_UNAUTHENTICATED_LINE: usize = 8192;
const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(60);
const IDLE: Duration = Duration::from_secs(60);

pub struct MemberPort {
    node: Arc<Node>,
    access: AccessControl,
    uid: String,
    pending: PendingConnections,
    clients: ConnectionLimit,
    peers: ConnectionLimit,
}

impl Service for MemberPort {
    fn serve(&self, stream: &Arc<TcpStream>) {
        let (waiting, mut first) = (self.pending.enter(stream), [0]);
        let _ = stream.set_read_timeout(Some(FIRST_BYTE_TIMEOUT));
        while let Err(error) = stream.peek(&mut first) {
            if error.kind() != io::ErrorKind::Interrupted {
                return;
            }
        }
        if first == *b"{" {
            return self.serve_lines(stream, Some(waiting));
        }
        sched::leave_realtime();
        match self.clients.take() {
            Some(_permit) => {
                drop(waiting);
                http::serve(&self.node, &self.access, stream);
            }
            None => hang_up(
                stream,
                &self.refusal(&format!("too many clients (limit {})", self.clients.limit)),
            ),
        }
    }

    fn refusal(&self, why: &str) -> Vec<u8> {
        http::refusal(why)
    }
}

impl MemberPort {
    pub fn new(node: Arc<Node>, bound: SocketAddr, advertised: &Address) -> Self {
        // With few descriptors, each kind still gets its share.
        let share = (process::descriptor_limit() / 4) as usize;
        Self {
            access: AccessControl::new(node.config.client_token.clone(), bound, advertised),
            uid: node.uid.to_string(),
            pending: PendingConnections::new(MAX_PENDING_CONNECTIONS.min(share / 2)),
            clients: ConnectionLimit::new(node.config.max_clients.min(2 * share)),
            peers: ConnectionLimit::new(MAX_PEER_CONNECTIONS),
            node,
        }
    }

    pub fn capacity(&self) -> usize {
        2 * self.pending.limit + self.clients.limit + self.peers.limit
    }

    fn check(&self, greeting: &PeerHello) -> Result<(), String> {
        let expected = self.node.config.cluster_token.as_deref();
        if greeting.protocol != PROTOCOL {
            Err(format!(
                "peer protocol {} is not supported; this node speaks {PROTOCOL}",
                greeting.protocol
            ))
        } else if !same_token(expected.unwrap_or(""), greeting.token.as_deref().unwrap_or("")) {
            Err("the cluster token is wrong or missing; give every member the same one".into())
        } else {
            Ok(())
        }
    }

    fn serve_lines(
        &self,
        mut stream: &TcpStream,
        mut waiting: Option<super::admission::PendingGuard>,
    ) {
        let (mut lines, mut reply, mut class) =
            (Lines::new(MAX_UNAUTHENTICATED_LINE), Vec::new(), Class::default());
        let (mut permit, mut is_peer) = (None, false);
        let refuse = |stream, why: String| hang_up(stream, &Message::error(why).to_line());
        loop {
            let Some(line) = lines.next_line() else {
                if lines.pending().len() > MAX_UNAUTHENTICATED_LINE && !class.has_left() {
                    class.leave_realtime();
                }
                match lines.fill(&mut stream) {
                    Ok(1..) => continue,
                    // A client may end its last message with the end of the stream; a peer's would be cut short.
                    Ok(0)
                        if !is_peer
                            && !lines.pending().is_empty()
                            && lines.fill(&mut &b"\n"[..]).is_ok() =>
                    {
                        continue;
                    }
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                        return refuse(stream, error.to_string());
                    }
                    // A watcher's interval may be longer than any idle limit; keepalive finds the dead.
                    Err(error) if timed_out(&error) && is_peer && !class.has_left() => continue,
                    _ => return,
                }
            };
            if permit.is_none() {
                let greeting = serde_json::from_slice::<PeerHello>(line)
                    .ok()
                    .filter(|greeting| greeting.kind == GREETING);
                if let Some(Err(why)) = greeting.as_ref().map(|greeting| self.check(greeting)) {
                    self.note_refusal(stream, &why);
                    return refuse(stream, why);
                }
                is_peer = greeting.is_some();
                permit = if is_peer { self.peers.take() } else { self.clients.take() };
                if permit.is_none() {
                    return refuse(stream, "too many connections".into());
                }
                waiting.take();
                let _ = stream.set_read_timeout(Some(IDLE));
                if is_peer {
                    lines.set_limit(MAX_ENVELOPE);
                    continue;
                }
            }
            reply.clear();
            self.answer(line, is_peer, &mut class, &mut reply);
            if stream.write_all(&reply).is_err() {
                return;
            }
            reply.shrink_to(16 * 1024);
        }
    }

    fn note_refusal(&self, stream: &TcpStream, why: &str) {
        if self.node.transport.may_complain() {
            let who =
                stream.peer_addr().map_or("a peer".into(), |address| address.ip().to_string());
            self.node.note(Note::error(
                "peer_refused",
                format!("refused {who}: {}", crate::base::text::clip(why, 256)),
            ));
        }
    }

    fn answer(&self, line: &[u8], is_peer: bool, class: &mut Class, reply: &mut Vec<u8>) {
        if let Some(Ok(Message::Ping { seq, .. })) =
            (line.len() <= MAX_UNAUTHENTICATED_LINE).then(|| Message::parse(line))
        {
            return Message::Ack {
                seq,
                ts_ms: Some(clock::wall_ms()),
                node: Some((&self.uid).into()),
            }
            .write(reply);
        }
        if !class.has_left() {
            class.leave_realtime();
        }
        match serde_json::from_slice::<Envelope>(line) {
            Ok(envelope) if is_peer => {
                write_line(&self.node.envelope(None, self.deliver(envelope)), reply)
            }
            Err(error) if is_peer => {
                Message::error(format!("bad peer message: {error}")).write(reply)
            }
            _ => Message::error(
                "a member answers HEARTBEAT_PING on this protocol; use HTTP for the rest",
            )
            .write(reply),
        }
    }

    fn deliver(&self, Envelope { from, to, body }: Envelope) -> Option<PeerBody> {
        let (node, view) = (&self.node, self.node.view());
        let ours = from.cluster.is_some()
            && from.cluster == view.cluster
            && to.is_none_or(|to| to == node.uid);
        match body? {
            PeerBody::Membership(message) => {
                node.hear(from, None, message).map(PeerBody::Membership)
            }
            PeerBody::Data(message) if ours => node
                .commit(message.bytes(), move |replica, context| {
                    replica.receive(context, from.uid, message)
                })
                .ok()?
                .map(PeerBody::Data),
            PeerBody::Write(_) if ours && view.is_retired(from.uid) => {
                Some(PeerBody::Refusal(StoreError::Forbidden("this node has been retired".into())))
            }
            PeerBody::Write(request) if ours && request.forwarded.is_some() => Some(
                node.write_here(request).map_or_else(PeerBody::Refusal, PeerBody::WriteOutcome),
            ),
            _ => None,
        }
    }
}
