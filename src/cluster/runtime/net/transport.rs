//! Calls to other members: a few kept connections, and threads that come and go with the need.

use super::connection::{Answer, PeerConnection};
use crate::base::text::clip;
use crate::base::thread::{self, lock};
use crate::cluster::protocol::envelope::{Envelope, GREETING, PROTOCOL, PeerHello};
use crate::cluster::protocol::membership::TetherOwner;
use crate::os::clock::{self, Nanos, SECOND};
use crate::wire::client::Address;
use crate::wire::message::{Message, write_line};
use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Calls open at once: a hung peer can tie up only its own share.
const MAX_CALLS: usize = 1024;
const MAX_CALLS_TO_ONE: usize = 64;
/// Each kept connection holds a thread at the other end.
const KEPT_CONNECTIONS: usize = 16;
const KEPT_FOR: Nanos = 3 * SECOND;
const THREAD_IDLE: Duration = Duration::from_secs(3);

/// Why a call has no answer, and so whether the peer can have acted on it.
pub(crate) enum CallError {
    /// The peer has certainly not acted on it.
    NotSent(String),
    Refused(String),
    /// The peer may have acted on it.
    NoAnswer(String),
}

/// Work for one of the threads that make calls.
type CallTask = Box<dyn FnOnce() + Send>;

/// A connection that is idle between calls.
struct KeptConnection {
    address: Address,
    idle_since: Nanos,
    connection: PeerConnection,
}

/// Totals of this member's calls to peers.
pub(crate) struct Traffic {
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// Calls that were not made, because too many were open.
    pub dropped_calls: u64,
}

/// Makes every call to another member, within limits on the calls open to each and to all. It never
/// repeats a call.
pub(crate) struct Transport {
    token: Option<String>,
    kept: Mutex<VecDeque<KeptConnection>>,
    open: Mutex<HashMap<Address, usize>>,
    /// It has no capacity, so a send succeeds only if a thread is idle.
    to_idle_thread: Sender<CallTask>,
    tasks: Receiver<CallTask>,
    sent_bytes: AtomicU64,
    received_bytes: AtomicU64,
    dropped_calls: AtomicU64,
}

/// Counts a call as open until it is dropped.
struct OpenCall {
    transport: Arc<Transport>,
    address: Address,
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        let mut open = lock(&self.transport.open);
        open.entry(self.address.clone()).and_modify(|count| *count -= 1);
        open.retain(|_, count| *count > 0);
    }
}

impl Transport {
    pub(crate) fn new(token: Option<&str>) -> Arc<Self> {
        let (to_idle_thread, tasks) = bounded(0);
        Arc::new(Self {
            token: token.map(Into::into),
            kept: Mutex::default(),
            open: Mutex::default(),
            to_idle_thread,
            tasks,
            sent_bytes: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            dropped_calls: AtomicU64::new(0),
        })
    }

    /// The first line of every connection to a peer.
    pub(crate) fn greeting(&self, tether: Option<TetherOwner>) -> Vec<u8> {
        let token = self.token.clone();
        let hello = PeerHello { kind: GREETING.into(), protocol: PROTOCOL.into(), token, tether };
        let mut line = Vec::new();
        write_line(&hello, &mut line);
        line
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            sent_bytes: self.sent_bytes.load(Relaxed),
            received_bytes: self.received_bytes.load(Relaxed),
            dropped_calls: self.dropped_calls.load(Relaxed),
        }
    }

    /// Like `spawn`, but a call that cannot start is counted as dropped.
    pub(crate) fn spawn_peer_call(
        self: &Arc<Self>,
        address: Address,
        work: impl FnOnce(&Address) + Send + 'static,
    ) {
        if !self.spawn(address, work) {
            self.dropped_calls.fetch_add(1, Relaxed);
        }
    }

    /// Runs `work` on another thread. False if too many calls are open.
    pub(crate) fn spawn(
        self: &Arc<Self>,
        address: Address,
        work: impl FnOnce(&Address) + Send + 'static,
    ) -> bool {
        let mut open = lock(&self.open);
        if open.values().sum::<usize>() >= MAX_CALLS
            || open.get(&address) >= Some(&MAX_CALLS_TO_ONE)
        {
            return false;
        }
        *open.entry(address.clone()).or_default() += 1;
        drop(open);
        let call = OpenCall { transport: self.clone(), address };
        let task: CallTask = Box::new(move || {
            work(&call.address);
            drop(call);
        });
        let Err(TrySendError::Full(task)) = self.to_idle_thread.try_send(task) else { return true };
        let more = self.tasks.clone();
        let serve = move || {
            task();
            while let Ok(next) = more.recv_timeout(THREAD_IDLE) {
                next();
            }
        };
        thread::background("caller", serve).is_ok()
    }

    /// Waits a while for the open calls to end.
    pub(crate) fn drain(&self, timeout: Duration) {
        let until = clock::now() + clock::span(timeout);
        while !lock(&self.open).is_empty() && clock::now() < until {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub(crate) fn close_idle(&self) {
        let now = clock::now();
        lock(&self.kept).retain(|kept| now.saturating_sub(kept.idle_since) < KEPT_FOR);
    }

    /// A kept connection that the peer has not closed meanwhile.
    fn reuse(&self, address: &Address) -> Option<PeerConnection> {
        let mut kept = lock(&self.kept);
        let place = kept.iter().rposition(|kept| kept.address == *address)?;
        let connection = kept.remove(place)?.connection;
        drop(kept);
        connection.is_quiet().then_some(connection)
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
        let not_sent = |error: std::io::Error| CallError::NotSent(error.to_string());
        let (mut connection, mut request) = match self.reuse(address) {
            Some(connection) => (connection, Vec::new()),
            None => (
                PeerConnection::new(address.connect(timeout).map_err(not_sent)?),
                self.greeting(None),
            ),
        };
        write_line(envelope, &mut request);
        // The peer acts only on a whole line, and the newline goes last.
        let call = connection.send(&request, clock::span(timeout), waiting).map_err(not_sent)?;
        self.sent_bytes.fetch_add(request.len() as u64, Relaxed);
        drop(request);

        let Answer { content, sent, received } =
            call.answer(parse).map_err(|error| CallError::NoAnswer(error.to_string()))?;
        self.received_bytes.fetch_add(received.bytes as u64, Relaxed);
        let envelope = content?;
        let mut kept = lock(&self.kept);
        kept.push_back(KeptConnection {
            address: address.clone(),
            idle_since: clock::now(),
            connection,
        });
        if kept.len() > KEPT_CONNECTIONS {
            kept.pop_front();
        }
        Ok(Answer { content: envelope, sent, received })
    }
}

fn parse(line: &[u8]) -> Result<Envelope, CallError> {
    serde_json::from_slice(line).map_err(|_| match Message::parse(line) {
        Ok(Message::Error { error }) => CallError::Refused(clip(&error, 256).into()),
        _ => CallError::Refused("its answer is not a member's".into()),
    })
}
