//! `SUBSCRIBE`: the table, and then each change to it, until the client goes.

use super::Leader;
use super::changes::WorkerChange;
use super::listings::{TOO_MANY_LISTINGS, rows};
use super::table::Listing;
use crate::wire::message::StreamMessage;
use crate::wire::serve::{ANSWERS, Served};
use kvnode_support::budget::FREE_BYTES;
use kvnode_support::os::clock::{self, Nanos, US};
use kvnode_support::os::socket;
use kvnode_support::queue::cursor::BadCursor;
use kvnode_support::queue::event_feed::{FeedEnd, KEEPALIVE_INTERVAL, STREAM_BATCH, Subscription};
use kvnode_values::text::write_line;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

/// How soon a client that has gone is noticed.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// A connection that has asked for events. It takes no further requests.
pub(super) struct Subscriber<'a> {
    leader: &'a Leader,
    served: Served<'a>,
    out: Vec<u8>,
    last_sent: Nanos,
}

impl<'a> Subscriber<'a> {
    pub(super) fn serve(leader: &'a Leader, served: Served<'a>, since: Option<&str>) {
        let mut subscriber = Self { leader, served, out: Vec::new(), last_sent: 0 };
        if let Err(error) = subscriber.stream(since)
            && error.kind() == io::ErrorKind::Other
        {
            subscriber.served.refuse(error.kind(), error);
        }
    }

    fn stream(&mut self, since: Option<&str>) -> io::Result<()> {
        let mut changes = match since.map(|cursor| self.leader.changes().resume(cursor)) {
            None => self.begin_with_table(false)?,
            Some(Err(BadCursor::TooOld)) => self.begin_with_table(true)?,
            Some(Err(BadCursor::Malformed)) => {
                return Err(io::Error::other("\"since\" is not a cursor that a leader gave"));
            }
            Some(Ok(changes)) => {
                self.send(&StreamMessage::Resumed { cursor: changes.cursor() })?;
                changes
            }
        };
        let connection = self.served.connection;
        while connection.renew(clock::now()) && !socket::is_broken(&connection.stream) {
            match changes.wait(STREAM_BATCH, LOOK_INTERVAL) {
                Ok(batch) if !batch.is_empty() => {
                    for change in batch {
                        self.push(&event(&change.event, changes.cursor_after(&change)));
                        if self.out.len() > FREE_BYTES / 2 {
                            self.flush()?;
                        }
                    }
                    self.flush()?;
                }
                Ok(_) if clock::now() < self.last_sent + clock::span(KEEPALIVE_INTERVAL) => {}
                Ok(_) => self.send(&StreamMessage::Keepalive { cursor: changes.cursor() })?,
                Err(FeedEnd::Gap) => changes = self.begin_with_table(true)?,
                Err(FeedEnd::Closed) => break,
            }
        }
        Ok(())
    }

    /// Sends the table, and returns the changes that follow exactly on it.
    fn begin_with_table(&mut self, gap: bool) -> io::Result<Subscription<WorkerChange>> {
        let listing = self.await_listing()?;
        let changes = self.leader.changes().subscribe(listing.position);
        let mut room = ANSWERS.claim();
        let workers = rows(&listing, &mut room).map_err(io::Error::other)?;
        self.send(&StreamMessage::Subscribed {
            cursor: changes.cursor(),
            gap,
            count: workers.len(),
            filling: listing.filling,
            workers,
        })?;
        Ok(changes)
    }

    /// A crowd of subscribers may return together, and the checker answers only so many at a time.
    fn await_listing(&self) -> io::Result<Arc<Listing>> {
        let until = clock::now() + clock::span(KEEPALIVE_INTERVAL);
        while clock::now() < until {
            match self.leader.list() {
                Some(listing) => return Ok(listing),
                None => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        Err(io::Error::other(TOO_MANY_LISTINGS))
    }

    fn push(&mut self, message: &StreamMessage) {
        let start = self.out.len();
        write_line(message, &mut self.out);
        self.served.gate.sign(&mut self.out, start);
    }

    fn send(&mut self, message: &StreamMessage) -> io::Result<()> {
        self.push(message);
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.served.gate.is_stranger() {
            return Err(io::Error::other("the token has been withdrawn"));
        }
        self.served.stream.write_all(&self.out)?;
        self.out.clear();
        self.out.shrink_to(FREE_BYTES);
        self.last_sent = clock::now();
        Ok(())
    }
}

fn event(change: &WorkerChange, cursor: String) -> StreamMessage<'_> {
    StreamMessage::Event {
        event: change.name,
        worker_id: &change.id,
        generation: change.generation,
        tags: &change.tags,
        cause: change.cause.map(|cause| cause.name()),
        ts_ms: change.at.wall_ms,
        mono_us: change.at.mono / US,
        cursor,
    }
}
