//! One connection of the line protocol: who is calling, and how its lines are read and answered.

use super::admission::{Admission, Permit};
use crate::runtime::net::pacer::Pacer;
use crate::runtime::net::progress::Progress;
use kvnode_detector::secure::credentials::Credentials;
use kvnode_detector::wire::framing::{Lines, timed_out};
use kvnode_detector::wire::gate::Gate;
use kvnode_detector::wire::serve::ConnectionClass;
use kvnode_detector::wire::stream::Stream;
use kvnode_protocol::envelope::{PeerHello, PeerRefusal};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_values::text::write_line;
use std::io::{self, Write};
use std::sync::Arc;

/// The limit until a connection has proven the cluster token.
pub(super) const MAX_UNAUTHENTICATED_LINE: usize = 8192;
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
    fn send_if_due(&mut self, stream: &mut Stream) -> io::Result<()> {
        let now = clock::now();
        if now < *self.due.get_or_insert(now + RECEIPT_INTERVAL) {
            return Ok(());
        }
        self.due = Some(now + RECEIPT_INTERVAL);
        stream.write_all(b"\n")
    }
}

/// Who a connection's first line showed to be calling.
pub(super) enum Caller {
    /// It may only ping.
    Anyone,
    /// A member of this cluster, which may only ping on this connection.
    Watcher,
    /// A member, and the credentials that last admitted it.
    Peer { hello: Box<PeerHello>, admitted_by: Arc<Credentials> },
}

impl Caller {
    pub(super) fn admit<'a>(&self, admission: &'a Admission) -> Result<Permit<'a>, String> {
        match self {
            Self::Anyone => admission.admit_client(),
            Self::Watcher => admission.admit_watcher(),
            Self::Peer { .. } => admission.admit_peer(),
        }
    }
}

/// What a connection's thread keeps between lines.
pub(super) struct LineConnection {
    pub stream: Stream,
    pub gate: Gate,
    pub caller: Caller,
    pub class: ConnectionClass,
    pub reply: Vec<u8>,
    receipts: Receipts,
    pacer: Pacer,
}

impl LineConnection {
    pub(super) fn new(stream: Stream, gate: Gate) -> Self {
        Self {
            stream,
            gate,
            caller: Caller::Anyone,
            class: ConnectionClass::default(),
            reply: Vec::new(),
            receipts: Receipts::default(),
            pacer: Pacer::default(),
        }
    }

    /// Whether it carries a watcher's pings and nothing else, unsigned and in the clear.
    pub(super) fn is_plain_watcher(&self) -> bool {
        let is_plain = !self.gate.is_signed() && self.stream.session().is_none();
        is_plain && matches!(self.caller, Caller::Watcher) && !self.class.has_left()
    }

    /// False once the connection has ended.
    pub(super) fn read_more(&mut self, lines: &mut Lines) -> bool {
        let is_peer = matches!(self.caller, Caller::Peer { .. });
        if lines.pending().len() > MAX_UNAUTHENTICATED_LINE {
            if !self.class.has_left() {
                self.class.leave_realtime();
            }
            if is_peer && self.receipts.send_if_due(&mut self.stream).is_err() {
                return false;
            }
        }
        match lines.fill(&mut self.stream) {
            Ok(1..) => true,
            // A client may end its last message with the end of the stream; a peer's would be cut short.
            Ok(0) => !is_peer && !lines.pending().is_empty() && lines.fill(&mut &b"\n"[..]).is_ok(),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                self.refuse(error.to_string(), false);
                false
            }
            Err(error) => timed_out(&error) && self.may_be_silent(),
        }
    }

    /// A watcher's interval may be longer than any idle limit, and a tether never speaks. Keepalive
    /// finds those that are gone.
    fn may_be_silent(&self) -> bool {
        match &self.caller {
            Caller::Anyone => false,
            Caller::Peer { hello, .. } if hello.tether.is_some() => true,
            Caller::Watcher | Caller::Peer { .. } => !self.class.has_left(),
        }
    }

    pub(super) fn send_reply(&mut self) -> io::Result<()> {
        self.receipts = Receipts::default();
        let mut progress = Progress::new(clock::now(), ANSWER_TIMEOUT);
        let sealed = self.stream.seal(&self.reply)?;
        self.pacer.write(self.stream.socket(), &sealed, &mut progress, &mut || ())?;
        self.reply.clear();
        self.reply.shrink_to(16 * 1024);
        Ok(())
    }

    pub(super) fn refuse(&mut self, error: String, busy: bool) {
        let mut line = Vec::new();
        write_line(&PeerRefusal { error, busy }, &mut line);
        self.stream.hang_up(&line);
    }
}
