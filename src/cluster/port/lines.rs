//! The line protocol on a member's port: pings from anyone, and envelopes from peers.

use super::admission::{Admission, PendingGuard};
use crate::base::text::clip;
use crate::cluster::protocol::envelope::{Envelope, GREETING, MAX_ENVELOPE, PROTOCOL, PeerHello};
use crate::cluster::protocol::uid::Uid;
use crate::cluster::runtime::net::pacer::Pacer;
use crate::cluster::runtime::net::progress::Progress;
use crate::cluster::runtime::net::token::same_token;
use crate::cluster::runtime::peer_handler::PeerHandler;
use crate::cluster::runtime::reporter::Reporter;
use crate::cluster::runtime::tether_post::TetherPost;
use crate::os::clock::{self, MS, Nanos, SECOND};
use crate::wire::framing::{Lines, timed_out};
use crate::wire::message::{Message, write_line};
use crate::wire::serve::{ConnectionClass, hang_up};
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

/// The limit until a connection has shown the cluster token.
const MAX_UNAUTHENTICATED_LINE: usize = 8192;
const IDLE: Duration = Duration::from_secs(60);
/// How long an answer may go without progress.
const ANSWER_TIMEOUT: Nanos = 10 * SECOND;
const RECEIPT_INTERVAL: Nanos = 100 * MS;

/// Blank lines that tell a peer that its long message is still arriving. Behind a proxy it has no
/// other way to know. Every reader of the protocol skips them.
#[derive(Default)]
struct Receipts {
    due: Option<Nanos>,
}

impl Receipts {
    fn send_if_due(&mut self, mut stream: &TcpStream) -> io::Result<()> {
        let now = clock::now();
        if now < *self.due.get_or_insert(now + RECEIPT_INTERVAL) {
            return Ok(());
        }
        self.due = Some(now + RECEIPT_INTERVAL);
        stream.write_all(b"\n")
    }
}

/// Serves line connections. It answers a ping without leaving the real-time class or taking a
/// lock, and takes envelopes only after a greeting with the right token.
pub(crate) struct LineServer {
    uid: String,
    cluster_token: Option<String>,
    peers: PeerHandler,
    tethers: TetherPost,
    reporter: Reporter,
}

impl LineServer {
    pub(crate) fn new(
        uid: Uid,
        cluster_token: Option<String>,
        peers: PeerHandler,
        tethers: TetherPost,
        reporter: Reporter,
    ) -> Self {
        Self { uid: uid.to_string(), cluster_token, peers, tethers, reporter }
    }

    fn check(&self, greeting: &PeerHello) -> Result<(), String> {
        let expected = self.cluster_token.as_deref();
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

    pub(super) fn serve(
        &self,
        mut stream: &TcpStream,
        admission: &Admission,
        pending: PendingGuard,
    ) {
        let mut pending = Some(pending);
        let mut lines = Lines::new(MAX_UNAUTHENTICATED_LINE);
        let mut reply = Vec::new();
        let mut class = ConnectionClass::default();
        let mut permit = None;
        let mut is_peer = false;
        let mut tether = None;
        let mut pacer = Pacer::default();
        let mut receipts = Receipts::default();
        let refuse = |stream, why: String| hang_up(stream, &Message::error(why).to_line());
        loop {
            let Some(line) = lines.next_line() else {
                if lines.pending().len() > MAX_UNAUTHENTICATED_LINE && !class.has_left() {
                    class.leave_realtime();
                }
                let is_arriving = is_peer && lines.pending().len() > MAX_UNAUTHENTICATED_LINE;
                if is_arriving && receipts.send_if_due(stream).is_err() {
                    return;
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
                    Err(error) if timed_out(&error) && tether.is_some() => continue,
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
                permit = if is_peer { admission.admit_peer() } else { admission.admit_client() };
                if permit.is_none() {
                    return refuse(stream, "too many connections".into());
                }
                pending.take();
                let _ = stream.set_read_timeout(Some(IDLE));
                if let Some(owner) = greeting.and_then(|greeting| greeting.tether) {
                    class.leave_realtime();
                    tether = Some(self.tethers.attach(owner));
                }
                if is_peer {
                    lines.set_limit(MAX_ENVELOPE);
                    continue;
                }
            }
            receipts = Receipts::default();
            reply.clear();
            self.answer(line, is_peer, &mut class, &mut reply);
            let mut progress = Progress::new(clock::now(), ANSWER_TIMEOUT);
            if pacer.write(stream, &reply, &mut progress, &mut || ()).is_err() {
                return;
            }
            reply.shrink_to(16 * 1024);
        }
    }

    fn note_refusal(&self, stream: &TcpStream, why: &str) {
        self.reporter.peer_refused(|| {
            let who =
                stream.peer_addr().map_or("a peer".into(), |address| address.ip().to_string());
            format!("refused {who}: {}", clip(why, 256))
        });
    }

    fn answer(&self, line: &[u8], is_peer: bool, class: &mut ConnectionClass, reply: &mut Vec<u8>) {
        if line.len() <= MAX_UNAUTHENTICATED_LINE
            && let Ok(Message::Ping { seq, ts_ms, .. }) = Message::parse(line)
        {
            return Message::Ack {
                seq,
                // A watcher that sends no time has no use for one.
                ts_ms: (ts_ms.is_some() || !is_peer).then(clock::wall_ms),
                node: Some((&self.uid).into()),
            }
            .write(reply);
        }
        if !class.has_left() {
            class.leave_realtime();
        }
        match serde_json::from_slice::<Envelope>(line) {
            Ok(envelope) if is_peer => write_line(&self.peers.answer(envelope), reply),
            Err(error) if is_peer => {
                Message::error(format!("bad peer message: {error}")).write(reply)
            }
            _ => Message::error(
                "a member answers HEARTBEAT_PING on this protocol; use HTTP for the rest",
            )
            .write(reply),
        }
    }
}
