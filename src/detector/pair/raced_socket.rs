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
const MAX_SIGHTINGS: usize = 64;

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
        let seen = peek::snapshot(stream, &mut [0; 8192]);
        if let Some(seen) = seen.filter(|seen| seen.peeked.received.is_some()) {
            self.0.put(seen, 0);
        }
    }
}

/// Reads without waiting, and never past a sighting.
pub(super) struct RacedSocket {
    pub peeking: PeekingReader,
    sightings: Arc<Sightings>,
    /// The first that has not been read past.
    next: Option<Snapshot>,
}

impl RacedSocket {
    pub(super) fn new(peeking: PeekingReader, sightings: Arc<Sightings>) -> Self {
        Self { peeking, sightings, next: None }
    }
}

impl Read for RacedSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { peeking, sightings, next } = self;
        let up_to_next_sighting = |stream: &TcpStream, all: Peeked| {
            while let Some(seen) = next.take().or_else(|| sightings.0.take()) {
                let unread = peek::consumed_bytes(stream).and_then(|it| seen.end.checked_sub(it));
                if let Some(count @ 1..) = unread {
                    *next = Some(seen);
                    let part = Peeked { count: count as usize, ..seen.peeked };
                    return if part.count < all.count { part } else { all };
                }
            }
            all
        };
        peeking.read_by(buffer, peek::peek_now, up_to_next_sighting)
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
