//! Calls to other members, over a few kept connections.

use super::address_book::AddressBook;
use super::call_threads::CallThreads;
use super::connection::{Answer, PeerConnection};
use kvnode_detector::secure::credentials::{Credentials, Keyring};
use kvnode_detector::secure::signer::Signer;
use kvnode_detector::wire::framing::Lines;
use kvnode_detector::wire::stream::Stream;
use kvnode_protocol::envelope::{Envelope, PeerHello, PeerRefusal};
use kvnode_protocol::membership::TetherOwner;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::thread::lock;
use kvnode_values::address::Address;
use kvnode_values::text::{clip, write_line};
use std::collections::{HashMap, VecDeque};
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Each kept connection holds a thread at the other end.
const KEPT_CONNECTIONS: usize = 16;
const KEPT_FOR: Nanos = 3 * SECOND;
/// Even a busy connection is replaced, so that a certificate that expires is noticed.
const CONNECTION_LIFETIME: Nanos = 60 * SECOND;
const MAX_REFUSALS: usize = 8192;
const MAX_CHALLENGE: usize = 1024;

/// Why a call has no answer, and so whether the peer can have acted on it.
pub(crate) enum CallError {
    /// The peer has certainly not acted on it.
    NotSent(String),
    /// The same, because its host says that nothing listens there.
    Closed(String),
    /// The two do not accept each other's protocol, token or certificate.
    Untrusted(String),
    /// It has no room, or is no member.
    Refused(String),
    /// The peer may have acted on it.
    NoAnswer(String),
}

impl CallError {
    /// For an error of the connection, which is `otherwise` unless TLS refused it.
    fn of(error: io::Error, otherwise: fn(String) -> Self) -> Self {
        // The kernel's own refusal, as by a firewall, has a number.
        let by_tls =
            error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none();
        match error.kind() {
            _ if by_tls => Self::Untrusted(error.to_string()),
            io::ErrorKind::ConnectionRefused => Self::Closed(error.to_string()),
            _ => otherwise(error.to_string()),
        }
    }
}

/// A connection that is idle between calls.
struct KeptConnection {
    address: Address,
    opened: Nanos,
    idle_since: Nanos,
    /// Those that it was opened with.
    credentials: Arc<Credentials>,
    connection: PeerConnection,
    signer: Option<Signer>,
}

/// A new connection to a peer, which has proven any token that this member has.
pub(crate) struct Greeted {
    pub stream: Stream,
    pub signer: Option<Signer>,
    /// What must go first on it: this member's own proof, or with no token its greeting.
    pub opening: Vec<u8>,
}

/// Totals of this member's calls to peers.
pub(crate) struct Traffic {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Calls that were not made, because too many were open.
    pub dropped_calls: u64,
}

/// Makes every call to another member. It never repeats a call.
pub(crate) struct Transport {
    keyring: Arc<Keyring>,
    /// Where the latest call ended as `Untrusted`, and why.
    distrust: Mutex<HashMap<Address, String>>,
    kept: Mutex<VecDeque<KeptConnection>>,
    pub threads: Arc<CallThreads>,
    pub addresses: Arc<AddressBook>,
    sent_bytes: AtomicU64,
    received_bytes: AtomicU64,
    dropped_calls: AtomicU64,
}

impl Transport {
    pub(crate) fn new(keyring: Arc<Keyring>) -> Arc<Self> {
        Arc::new(Self {
            keyring,
            distrust: Mutex::default(),
            kept: Mutex::default(),
            threads: CallThreads::new(),
            addresses: Arc::default(),
            sent_bytes: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            dropped_calls: AtomicU64::new(0),
        })
    }

    /// A connection to one of this member's watchers.
    pub(crate) fn open_tether(
        &self,
        address: &Address,
        owner: TetherOwner,
        timeout: Duration,
    ) -> Result<Greeted, CallError> {
        self.greet(&self.keyring.current(), address, Some(owner), timeout)
    }

    fn greet(
        &self,
        credentials: &Credentials,
        to: &Address,
        tether: Option<TetherOwner>,
        timeout: Duration,
    ) -> Result<Greeted, CallError> {
        let not_sent = |error| CallError::of(error, CallError::NotSent);
        let socket = self.addresses.connect(to, timeout).map_err(not_sent)?;
        let ends = socket.local_addr().and_then(|own| Ok([own, socket.peer_addr()?]));
        let ends = tether.and(ends.ok());
        let session = credentials.tls_for_calls().map(|tls| tls.call(to.host())).transpose();
        let mut stream = session.and_then(|it| Stream::call(socket, it)).map_err(not_sent)?;
        let mut opening = PeerHello { tether, ends, ..PeerHello::new() }.to_line();
        let mut signer = Signer::call(&self.keyring, &mut opening).map_err(not_sent)?;
        if let Some(signer) = &mut signer {
            let challenge = ask_for_challenge(&mut stream, &opening).map_err(not_sent)?;
            self.sent_bytes.fetch_add(opening.len() as u64, Relaxed);
            self.received_bytes.fetch_add(challenge.len() as u64 + 1, Relaxed);
            opening =
                signer.prove(&challenge).ok_or_else(|| refusal(&challenge, CallError::Refused))?;
        }
        Ok(Greeted { stream, signer, opening })
    }

    pub(crate) fn keyring(&self) -> &Arc<Keyring> {
        &self.keyring
    }

    /// The addresses at which this member was last found untrusted, and why.
    pub(crate) fn distrust(&self) -> HashMap<Address, String> {
        lock(&self.distrust).clone()
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            sent_bytes: self.sent_bytes.load(Relaxed),
            received_bytes: self.received_bytes.load(Relaxed),
            dropped_calls: self.dropped_calls.load(Relaxed),
        }
    }

    /// Runs `work` on another thread. False if the call cannot start, which is counted.
    pub(crate) fn spawn_peer_call(
        self: &Arc<Self>,
        address: Address,
        work: impl FnOnce(&Address) + Send + 'static,
    ) -> bool {
        let has_started = self.threads.spawn(address, work);
        self.dropped_calls.fetch_add(u64::from(!has_started), Relaxed);
        has_started
    }

    pub(crate) fn close_idle(&self) {
        let now = clock::now();
        lock(&self.kept).retain(|kept| now.saturating_sub(kept.idle_since) < KEPT_FOR);
    }

    /// A kept connection that the peer has not closed meanwhile, and that showed the present
    /// credentials.
    fn reuse(&self, address: &Address, credentials: &Arc<Credentials>) -> Option<KeptConnection> {
        let mut all = lock(&self.kept);
        let place = all.iter().rposition(|kept| kept.address == *address)?;
        let kept = all.remove(place)?;
        drop(all);
        let is_current = Arc::ptr_eq(&kept.credentials, credentials)
            && clock::now() < kept.opened + CONNECTION_LIFETIME;
        (is_current && kept.connection.is_quiet()).then_some(kept)
    }

    /// Gives up when nothing has moved for `timeout`, however long the whole call takes.
    pub(crate) fn call(
        &self,
        address: &Address,
        envelope: &Envelope,
        timeout: Duration,
    ) -> Result<Envelope, CallError> {
        self.timed_call(address, envelope, timeout, &mut || ()).map(|answer| answer.content)
    }

    /// Like `call`. It runs `waiting` at least once a second, for as long as it waits on the link
    /// or the peer.
    pub(crate) fn timed_call(
        &self,
        address: &Address,
        envelope: &Envelope,
        timeout: Duration,
        waiting: &mut dyn FnMut(),
    ) -> Result<Answer<Envelope>, CallError> {
        let outcome = self.exchange(address, envelope, timeout, waiting);
        let mut distrust = lock(&self.distrust);
        match &outcome {
            Err(CallError::Untrusted(why)) if distrust.len() < MAX_REFUSALS => {
                distrust.insert(address.clone(), why.clone());
            }
            Ok(_) | Err(CallError::NotSent(_) | CallError::Closed(_)) => {
                _ = distrust.remove(address)
            }
            Err(_) => {}
        }
        outcome
    }

    fn exchange(
        &self,
        address: &Address,
        envelope: &Envelope,
        timeout: Duration,
        waiting: &mut dyn FnMut(),
    ) -> Result<Answer<Envelope>, CallError> {
        let not_sent = |error| CallError::of(error, CallError::NotSent);
        let credentials = self.keyring.current();
        let mut request = Vec::new();
        let mut used = match self.reuse(address, &credentials) {
            Some(kept) => kept,
            None => {
                let Greeted { stream, signer, opening } =
                    self.greet(&credentials, address, None, timeout)?;
                request = opening;
                let (connection, opened) = (PeerConnection::new(stream), clock::now());
                KeptConnection {
                    address: address.clone(),
                    opened,
                    idle_since: opened,
                    credentials,
                    connection,
                    signer,
                }
            }
        };
        let start = request.len();
        write_line(envelope, &mut request);
        used.signer.iter_mut().for_each(|signer| signer.sign(&mut request, start));
        // The peer acts only on a whole line, and the newline goes last.
        let call =
            used.connection.send(&request, clock::span(timeout), waiting).map_err(not_sent)?;
        self.sent_bytes.fetch_add(request.len() as u64, Relaxed);
        drop(request);

        let parse = |line: &[u8]| match used.signer.as_mut().is_none_or(|it| it.verify(line)) {
            true => serde_json::from_slice(line).map_err(|_| refusal(line, CallError::Refused)),
            false => Err(refusal(line, CallError::NoAnswer)),
        };
        let Answer { content, sent, received } =
            call.answer(parse).map_err(|error| CallError::of(error, CallError::NoAnswer))?;
        self.received_bytes.fetch_add(received.bytes as u64, Relaxed);
        let envelope = content?;
        let mut kept = lock(&self.kept);
        kept.push_back(KeptConnection { idle_since: clock::now(), ..used });
        if kept.len() > KEPT_CONNECTIONS {
            kept.pop_front();
        }
        Ok(Answer { content: envelope, sent, received })
    }
}

fn ask_for_challenge(stream: &mut Stream, greeting: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(greeting)?;
    let mut lines = Lines::new(MAX_CHALLENGE);
    loop {
        if let Some(line) = lines.next_line() {
            return Ok(line.into());
        } else if lines.fill(stream)? == 0 {
            return Err(io::Error::other("the connection closed"));
        }
    }
}

/// The error for a line that is not the answer that was due. It is `otherwise` unless that says why.
fn refusal(line: &[u8], otherwise: fn(String) -> CallError) -> CallError {
    match serde_json::from_slice(line) {
        Ok(PeerRefusal { error, busy: false }) => CallError::Untrusted(clip(&error, 256).into()),
        Ok(PeerRefusal { error, busy: true }) => CallError::Refused(clip(&error, 256).into()),
        Err(_) => otherwise("its answer is not a member's".into()),
    }
}
