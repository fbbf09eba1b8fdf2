//! Keeps the time of each ack while the thread that reads them stands still.
//!
//! The kernel merges packets that lie unread, and keeps only the time of the last. The log would then
//! show a gap that never was. So the pingers note what they see in the socket meanwhile.

use crate::wire::peeking::PeekingReader;
use kvnode_support::os::peek::{self, Peeked, Snapshot};
use kvnode_support::queue::mailbox::Mailbox;
use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::Arc;

/// Past this many, acks get a later time than their own.
const MAX_SIGHTINGS: usize = 1024;
/// Room for that many acks.
const SIGHTED_BYTES: usize = 64 * 1024;

/// How far one connection's bytes had come, and when.
pub(super) struct Sightings(Mailbox<Snapshot>);

impl Default for Sightings {
    fn default() -> Self {
        Self(Mailbox::new(MAX_SIGHTINGS))
    }
}

impl Sightings {
    /// Never waits.
    pub(super) fn note(&self, stream: &TcpStream) {
        let seen = peek::snapshot(stream, &mut [0; SIGHTED_BYTES]);
        if let Some(seen) = seen.filter(|seen| seen.peeked.received.is_some()) {
            self.0.put(seen, 0);
        }
    }
}

/// Reads without waiting, and never past a sighting.
pub(super) struct RacedSocket {
    pub peeking: PeekingReader,
    sightings: SightingCursor,
}

/// The reader's place among the sightings.
struct SightingCursor {
    all: Arc<Sightings>,
    /// The first that has not been read past.
    next: Option<Snapshot>,
}

impl SightingCursor {
    /// The unread bytes that the next sighting saw.
    fn next(&mut self, stream: &TcpStream) -> Option<Peeked> {
        loop {
            let seen = self.next.take().or_else(|| self.all.0.take())?;
            let unread = peek::consumed_bytes(stream).and_then(|it| seen.end.checked_sub(it));
            if let Some(count @ 1..) = unread {
                self.next = Some(seen);
                return Some(Peeked { count: count as usize, ..seen.peeked });
            }
        }
    }
}

impl RacedSocket {
    pub(super) fn new(peeking: PeekingReader, sightings: Arc<Sightings>) -> Self {
        Self { peeking, sightings: SightingCursor { all: sightings, next: None } }
    }

    /// Whether the last read ended at a sighting, so that there may be more.
    pub(super) fn stopped_short(&self) -> bool {
        self.sightings.next.is_some()
    }
}

impl Read for RacedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { peeking, sightings } = self;
        // To peek at a whole backlog for each ack would take longer than the next takes to come.
        let known = sightings.next(peeking.socket());
        let room = known.map_or(buffer.len(), |part| part.count.min(buffer.len()));
        // This thread may stand still before it peeks, so it asks again.
        let up_to_sighting = |stream: &TcpStream, all: Peeked| {
            let part = known.or_else(|| sightings.next(stream));
            part.filter(|part| part.count <= all.count).unwrap_or(all)
        };
        peeking.read_by(&mut buffer[..room], peek::peek_now, up_to_sighting)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::{self, MS};
    use kvnode_support::os::socket::unread_bytes;
    use std::io::Write;
    use std::net::TcpListener;

    #[test]
    fn acks_that_are_read_late_keep_their_own_times_and_stay_unread_until_released() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        peer.set_nodelay(true).unwrap();
        let ours = Arc::new(listener.accept().unwrap().0);
        let sightings = Arc::<Sightings>::default();
        let peeking = PeekingReader::new(ours.clone()).unwrap();
        let mut socket = RacedSocket::new(peeking, sightings.clone());
        // The kernel takes a moment to start stamping.
        loop {
            peer.write_all(b"?").unwrap();
            let received = peek::peek(&ours, &mut [0]).unwrap().received;
            peek::discard(&ours, 1).unwrap();
            if received.is_some() {
                break;
            }
        }
        let send = |number: u64| {
            let before = clock::now();
            peer.write_all(b"ack\n").unwrap();
            while unread_bytes(&ours) < 4 * number {
                std::thread::yield_now();
            }
            sightings.note(&ours);
            let sent = before..clock::now() + 50 * MS;
            clock::sleep_until(sent.end);
            sent
        };
        for (sent, left) in [1, 2, 3].map(send).into_iter().zip([12, 8, 4]) {
            assert_eq!((socket.read(&mut [0; 64]).unwrap(), unread_bytes(&ours)), (4, left));
            assert!(sent.contains(&socket.peeking.arrived().mono));
            socket.peeking.release().unwrap();
        }
        assert_eq!(socket.read(&mut [0; 64]).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    }
}
