//! The leader's side of the line protocol, and who may ask what.

use super::Leader;
use super::leader::Warning;
use super::listings::{TOO_MANY_LISTINGS, rows};
use super::subscriber::Subscriber;
use super::table::{ConnectionId, Standing, Via};
use crate::secure::Security;
use crate::secure::credentials::{Credentials, Keyring};
use crate::secure::tls::Session;
use crate::secure::token::TokenKind;
use crate::wire::gate::Gate;
use crate::wire::listener::{Accepted, LineService};
use crate::wire::message::{Message, WorkerPing};
use crate::wire::peeking::PeekingReader;
use crate::wire::serve::{ClosedBy, Exchange, Served, serve_lines};
use crate::wire::stream::{HANDSHAKE_STEP_TIMEOUT, Stream, TLS_HANDSHAKE, first_byte, hang_up};
use kvnode_support::budget::Claim;
use kvnode_support::os::clock;
use kvnode_values::address::is_loopback;
use kvnode_values::text::clip;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

const KNOWN_REQUESTS: &str =
    "a leader answers WORKER_PING, WORKER_LEAVE, WORKERS, SUBSCRIBE and HEARTBEAT_PING";
const TOKENS: &[TokenKind] = &[TokenKind::Cluster, TokenKind::Client, TokenKind::Read];

/// Reads the credentials of a leader that is to listen at `address`. Without any that it needs there,
/// the error is `InvalidInput`.
pub fn leader_keyring(security: Security, address: SocketAddr) -> io::Result<Arc<Keyring>> {
    let has_token = !security.cluster_tokens.is_none() || !security.client_tokens.is_none();
    if !is_loopback(address) && !has_token && !security.insecure {
        let why = format!("a leader on {} needs --cluster_token_file, or --insecure", address.ip());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
    }
    // It cannot know by which name its workers call it, unless that is given.
    let name = security.tls.as_ref().and_then(|tls| tls.peer_name.clone());
    Keyring::load(Security { is_exposed: !is_loopback(address), ..security }, name.as_deref())
}

/// Serves a leader's port: workers' pings and goodbyes, and requests for the table and its changes.
pub struct LeaderService {
    pub leader: Arc<Leader>,
    pub keyring: Arc<Keyring>,
}

/// What the service remembers of one connection.
#[derive(Default)]
struct Conversation {
    /// Given at its first ping, so that other clients never touch the table when they go.
    id: Option<ConnectionId>,
    /// The credentials by which its certificate was last checked.
    certified_by: Option<Arc<Credentials>>,
    /// Set by `SUBSCRIBE`, to its cursor if it has one.
    subscribed_since: Option<Option<String>>,
}

impl LineService for LeaderService {
    fn serve(&self, connection: &Accepted) {
        // Asked now, since a connection that has been refused no longer says.
        let caller = connection.stream.peer_addr().map(|address| address.ip());
        let note_refusal = |why: &str| {
            let who = || caller.as_ref().map_or("a caller".into(), ToString::to_string);
            self.leader
                .warn(Warning::PeerRefused, || format!("refused {}: {}", who(), clip(why, 256)));
        };
        let session = match self.shake_hands(connection) {
            Ok(session) => session,
            Err(error) => {
                note_refusal(&error.to_string());
                return hang_up(&connection.stream, &[]);
            }
        };
        let mut stream = Stream::new(connection.stream.clone(), session);
        if self.leader.races() {
            stream.peeking = PeekingReader::new(connection.stream.clone()).ok();
        }
        let mut served = Served { connection, stream, gate: Gate::new(&self.keyring, TOKENS) };
        let mut conversation = Conversation::default();
        // Racers for each of thousands of workers would only delay each other.
        let ended = serve_lines(
            &mut served,
            || (),
            |message, exchange| match self.allow(&message, &exchange, &mut conversation) {
                Ok(()) => self.answer(message, exchange, &mut conversation, connection),
                Err(why) => {
                    exchange.class.leave_realtime();
                    note_refusal(&why);
                    Message::error(why).write(exchange.reply);
                }
            },
        );
        served.stream.peeking = None;
        let by = ended.inspect_err(|why| note_refusal(&why.to_string()));
        if let Some(id) = conversation.id {
            // A connection that turns to subscribing has not closed, and is no evidence.
            let by = by.ok().filter(|_| conversation.subscribed_since.is_none());
            self.leader.closed(id, by.unwrap_or(ClosedBy::Server));
        }
        if let Some(since) = conversation.subscribed_since {
            Subscriber::serve(&self.leader, served, since.as_deref());
        }
    }
}

impl LeaderService {
    /// `None` for a connection in the clear.
    fn shake_hands(&self, connection: &Accepted) -> io::Result<Option<Session>> {
        let (socket, credentials) = (&*connection.stream, self.keyring.current());
        let is_tls = |_: &_| first_byte(socket) == Some(TLS_HANDSHAKE);
        let Some(tls) = credentials.tls.as_ref().filter(is_tls) else { return Ok(None) };
        socket.set_read_timeout(Some(HANDSHAKE_STEP_TIMEOUT))?;
        let session = tls.accept(socket).map_err(|failed| failed.error)?;
        socket.set_read_timeout(None).map(|()| Some(session))
    }

    fn allow(
        &self,
        message: &Message,
        &Exchange { gate, session, .. }: &Exchange,
        conversation: &mut Conversation,
    ) -> Result<(), String> {
        let credentials = self.keyring.current();
        let is_certified = |by: &Arc<Credentials>| Arc::ptr_eq(by, &credentials);
        match message {
            Message::Ping { .. } => Ok(()),
            _ if credentials.requires_tls() && session.is_none() => {
                Err("this leader requires TLS; give a client --tls_ca_file, and a worker a certificate too".into())
            }
            _ if gate.is_stranger() => Err("this leader needs a token, and was shown none".into()),
            Message::ListWorkers | Message::Subscribe { .. } => Ok(()),
            _ if gate.token() == Some(TokenKind::Read) => Err("this token is read-only".into()),
            // A client may remove a worker. Whoever speaks as one needs a certificate.
            Message::Leave { .. } if gate.token() == Some(TokenKind::Client) => Ok(()),
            _ if !conversation.certified_by.as_ref().is_some_and(is_certified) => {
                credentials.check_certificate(session)?;
                conversation.certified_by = Some(credentials);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn answer(
        &self,
        message: Message,
        exchange: Exchange,
        conversation: &mut Conversation,
        connection: &Accepted,
    ) {
        let Exchange { reply, class, room, take_over, arrived, .. } = exchange;
        match message {
            Message::WorkerPing(ping) => {
                let new = || self.leader.new_connection(&connection.stream);
                let via = Via { connection: *conversation.id.get_or_insert_with(new), arrived };
                self.ping(&ping, via).write(reply);
            }
            Message::Ping { seq, identify, .. } => self.ack(identify, seq, None).write(reply),
            Message::Leave { worker_id, generation } => {
                let ok = self.leader.leave(&worker_id, generation);
                Message::Left { worker_id, ok }.write(reply);
            }
            Message::ListWorkers => {
                class.leave_realtime();
                self.list(reply, room);
            }
            Message::Subscribe { since } => {
                class.leave_realtime();
                conversation.subscribed_since = Some(since.map(String::from));
                *take_over = true;
            }
            _ => {
                class.leave_realtime();
                Message::error(KNOWN_REQUESTS).write(reply);
            }
        }
    }

    fn ack(&self, identify: bool, seq: Option<u64>, dismissed_ms: Option<u64>) -> Message<'_> {
        let node = identify.then(|| (&self.leader.instance).into());
        Message::Ack { seq, ts_ms: Some(clock::wall_ms()), node, dismissed_ms }
    }

    fn ping(&self, ping: &WorkerPing, via: Via) -> Message<'_> {
        match self.leader.ping(ping, Some(via)) {
            Ok(Standing::Good) => self.ack(ping.identify, ping.seq, None),
            Ok(Standing::Dismissed { at_ms }) => self.ack(ping.identify, ping.seq, Some(at_ms)),
            Ok(Standing::Superseded { at_ms, by }) => {
                let error = format!(
                    "another process, of generation {by}, has taken the id {}; give each worker its own",
                    ping.worker_id
                );
                self.leader.warn(Warning::IdConflict, || error.clone());
                Message::Superseded { error: error.into(), dismissed_ms: at_ms }
            }
            Err(refused) => Message::error(refused.to_string()),
        }
    }

    fn list(&self, reply: &mut Vec<u8>, room: &mut Claim) {
        let Some(listing) = self.leader.list() else {
            return Message::error(TOO_MANY_LISTINGS).write(reply);
        };
        let filling = listing.filling;
        match rows(&listing, room) {
            Ok(workers) => Message::Workers { count: workers.len(), filling, workers }.write(reply),
            Err(why) => Message::error(why).write(reply),
        }
    }
}
