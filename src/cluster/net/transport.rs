//! Calls to other members: a few kept connections, and threads that come and go with the need.

use crate::base::text::clip;
use crate::base::thread::{self, lock};
use crate::cluster::protocol::envelope::{Envelope, GREETING, MAX_ENVELOPE, PROTOCOL, PeerHello};
use crate::os::clock::{self, Nanos, SECOND};
use crate::wire::client::Address;
use crate::wire::framing::{Lines, timed_out};
use crate::wire::message::{Message, write_line};
use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};
use std::collections::{HashMap, VecDeque};
use std::io::Write;
use std::net::TcpStream;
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

pub enum CallError {
    /// The peer has certainly not acted on it.
    NotSent(String),
    Refused(String),
    /// The peer may have acted on it.
    NoAnswer(String),
}

type CallTask = Box<dyn FnOnce() + Send>;

pub struct Transport {
    greeting: Vec<u8>,
    kept: Mutex<VecDeque<(Address, Nanos, TcpStream)>>,
    open: Mutex<HashMap<Address, usize>>,
    /// No capacity: a send succeeds only if a thread is idle.
    idle: (Sender<CallTask>, Receiver<CallTask>),
    next_complaint: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
}

/// Counts a call as open until it is dropped.
struct OpenCall(Arc<Transport>, Address);

impl Drop for OpenCall {
    fn drop(&mut self) {
        let mut open = lock(&self.0.open);
        open.entry(self.1.clone()).and_modify(|count| *count -= 1);
        open.retain(|_, count| *count > 0);
    }
}

impl Transport {
    pub fn new(token: Option<&str>) -> Arc<Self> {
        let mut greeting = Vec::new();
        write_line(
            &PeerHello {
                kind: GREETING.into(),
                protocol: PROTOCOL.into(),
                token: token.map(Into::into),
            },
            &mut greeting,
        );
        let (kept, open, next_complaint, sent_bytes, received_bytes) = Default::default();
        Arc::new(Self {
            greeting,
            kept,
            open,
            idle: bounded(0),
            next_complaint,
            sent_bytes,
            received_bytes,
        })
    }

    /// The first line of every connection to a peer.
    pub fn greeting(&self) -> &[u8] {
        &self.greeting
    }

    /// True at most every ten seconds, so that a refusal which repeats does not fill the log.
    pub fn may_complain(&self) -> bool {
        let now = clock::now();
        self.next_complaint
            .fetch_update(Relaxed, Relaxed, |next| (now >= next).then_some(now + 10 * SECOND))
            .is_ok()
    }

    /// Runs `work` on another thread. False if too many calls are open.
    pub fn spawn(
        self: &Arc<Self>,
        address: Address,
        work: impl FnOnce(&Self, &Address) + Send + 'static,
    ) -> bool {
        let mut open = lock(&self.open);
        if open.values().sum::<usize>() >= MAX_CALLS
            || open.get(&address) >= Some(&MAX_CALLS_TO_ONE)
        {
            return false;
        }
        *open.entry(address.clone()).or_default() += 1;
        drop(open);
        let call = OpenCall(self.clone(), address);
        let task: CallTask = Box::new(move || {
            let call = call;
            work(&call.0, &call.1);
        });
        let Err(TrySendError::Full(task)) = self.idle.0.try_send(task) else { return true };
        let more = self.idle.1.clone();
        let serve = move || {
            std::iter::once(task)
                .chain(std::iter::from_fn(|| more.recv_timeout(THREAD_IDLE).ok()))
                .for_each(|task| task())
        };
        thread::background("caller", serve).is_ok()
    }

    /// Waits a while for the open calls to end.
    pub fn drain(&self, timeout: Duration) {
        let until = clock::now() + clock::span(timeout);
        while !lock(&self.open).is_empty() && clock::now() < until {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn close_idle(&self) {
        let now = clock::now();
        lock(&self.kept).retain(|(_, since, _)| now.saturating_sub(*since) < KEPT_FOR);
    }

    /// A kept connection that the peer has not closed meanwhile.
    fn reuse(&self, address: &Address) -> Option<TcpStream> {
        let mut kept = lock(&self.kept);
        let place = kept.iter().rposition(|(to, ..)| to == address)?;
        let (.., stream) = kept.remove(place)?;
        drop(kept);
        stream.set_nonblocking(true).ok()?;
        let quiet = stream.peek(&mut [0]).is_err_and(|error| timed_out(&error));
        stream.set_nonblocking(false).ok().filter(|()| quiet).map(|()| stream)
    }

    pub fn call(
        &self,
        address: &Address,
        envelope: &Envelope,
        timeout: Duration,
    ) -> Result<Envelope, CallError> {
        let not_sent = |error: std::io::Error| CallError::NotSent(error.to_string());
        let (mut stream, mut request) = match self.reuse(address) {
            Some(stream) => (stream, Vec::new()),
            None => (address.connect(timeout).map_err(not_sent)?, self.greeting.clone()),
        };
        write_line(envelope, &mut request);
        stream.set_read_timeout(Some(timeout)).map_err(not_sent)?;
        // The peer acts only on a whole line, and the newline goes last.
        stream.write_all(&request).map_err(not_sent)?;
        self.sent_bytes.fetch_add(request.len() as u64, Relaxed);

        let (mut lines, until) =
            (Lines::new(MAX_ENVELOPE), clock::now() + 4 * clock::span(timeout));
        let answer = loop {
            if let Some(line) = lines.next_line() {
                self.received_bytes.fetch_add(line.len() as u64 + 1, Relaxed);
                break serde_json::from_slice(line).map_err(|_| match Message::parse(line) {
                    Ok(Message::Error { error }) => CallError::Refused(clip(&error, 256).into()),
                    _ => CallError::Refused("its answer is not a member's".into()),
                })?;
            }
            match lines.fill(&mut stream) {
                Ok(1..) if clock::now() < until => {}
                Ok(0) => return Err(CallError::NoAnswer("the connection closed".into())),
                Err(error) if !timed_out(&error) => {
                    return Err(CallError::NoAnswer(error.to_string()));
                }
                _ => return Err(CallError::NoAnswer("timed out".into())),
            }
        };
        let mut kept = lock(&self.kept);
        kept.push_back((address.clone(), clock::now(), stream));
        if kept.len() > KEPT_CONNECTIONS {
            kept.pop_front();
        }
        Ok(answer)
    }
}
