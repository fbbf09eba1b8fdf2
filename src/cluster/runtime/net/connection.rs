//! The calling end of a connection to a peer: one request, and then its answer, for as long as
//! they keep moving.

use super::pacer::Pacer;
use super::progress::Progress;
use kvnode_detector::wire::framing::{Lines, timed_out};
use kvnode_detector::wire::stream::Stream;
use kvnode_protocol::envelope::MAX_ENVELOPE;
use kvnode_protocol::replication::Transfer;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::os::socket;
use std::io;
use std::time::Duration;

/// How often to look at a request that is still leaving: no read wakes for that.
const LEAVING_POLL: Nanos = 50 * MS;
const WAITING_POLL: Nanos = SECOND;

/// A connection that carries one call at a time.
pub(super) struct PeerConnection {
    stream: Stream,
    pacer: Pacer,
}

/// A request that the kernel has taken whole. It may not have arrived yet.
pub(super) struct SentRequest<'a> {
    stream: &'a mut Stream,
    bytes: usize,
    timeout: Nanos,
    progress: Progress,
    waiting: &'a mut dyn FnMut(),
}

/// A peer's answer, and how the request and it crossed the link.
pub(crate) struct Answer<T> {
    pub content: T,
    pub sent: Transfer,
    pub received: Transfer,
}

impl PeerConnection {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, pacer: Pacer::default() }
    }

    /// Whether the peer has neither closed it nor said anything unasked.
    pub(super) fn is_quiet(&self) -> bool {
        let socket = self.stream.socket();
        socket.set_nonblocking(true).is_ok()
            && socket.peek(&mut [0]).is_err_and(|error| timed_out(&error))
            && socket.set_nonblocking(false).is_ok()
    }

    /// After an error, the request's last byte has not been sent.
    pub(super) fn send<'a>(
        &'a mut self,
        request: &[u8],
        timeout: Nanos,
        waiting: &'a mut dyn FnMut(),
    ) -> io::Result<SentRequest<'a>> {
        let mut progress = Progress::new(clock::now(), timeout);
        let sealed = self.stream.seal(request)?;
        self.pacer.write(self.stream.socket(), &sealed, &mut progress, waiting)?;
        Ok(SentRequest {
            stream: &mut self.stream,
            bytes: sealed.len(),
            timeout,
            progress,
            waiting,
        })
    }
}

impl SentRequest<'_> {
    pub(super) fn answer<T>(mut self, parse: impl FnOnce(&[u8]) -> T) -> io::Result<Answer<T>> {
        let mut lines = Lines::new(MAX_ENVELOPE);
        let mut arriving: Option<Progress> = None;
        let mut read = 0;
        loop {
            let now = clock::now();
            if let Some(line) = lines.next_line() {
                let bytes = line.len() + 1;
                let arriving = arriving.get_or_insert(Progress::new(now, self.timeout));
                arriving.note(now, read);
                let sent = self.progress.transfer(self.bytes);
                return Ok(Answer {
                    content: parse(line),
                    sent,
                    received: arriving.transfer(bytes),
                });
            }
            let wait = if lines.pending().is_empty() {
                // All that has been read is blank lines, the peer's receipts for the request.
                let leaving = socket::unacknowledged_bytes(self.stream.socket());
                self.progress.note(now, (self.bytes as u64).saturating_sub(leaving) + read);
                let poll = if leaving > 0 { LEAVING_POLL } else { WAITING_POLL };
                self.progress.time_left(now)?.min(poll)
            } else {
                let arriving = arriving.get_or_insert(Progress::new(now, self.timeout));
                arriving.note(now, read);
                arriving.time_left(now)?.min(WAITING_POLL)
            };
            (self.waiting)();
            self.stream.socket().set_read_timeout(Some(Duration::from_nanos(wait)))?;
            match lines.fill(self.stream) {
                Ok(0) => return Err(io::Error::other("the connection closed")),
                Ok(count) => read += count as u64,
                Err(error) if timed_out(&error) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
