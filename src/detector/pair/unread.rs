//! Race mode's count of the bytes that have arrived, and whose acks are not yet stored.

use kvnode_support::os::socket;
use kvnode_support::thread::lock;
use std::net::TcpStream;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

/// The sockets on which an ack may come. In the other modes it has none, so nothing counts as unread.
#[derive(Default)]
pub(super) struct Unread {
    /// The connection in use, and any spare ones. The reader holds the lock only to change them, inside
    /// `DetectorState::release`, which wakes a checker that found it taken.
    sockets: Mutex<Vec<Weak<TcpStream>>>,
    /// Bytes that have left a spare's socket, and whose acks are not yet stored.
    taken_from_spares: AtomicU64,
}

impl Unread {
    pub(super) fn bytes(&self) -> u64 {
        let in_socket = |socket: Arc<TcpStream>| socket::unread_bytes(&socket);
        // While the reader changes them, an ack may lie in any.
        let Ok(sockets) = self.sockets.try_lock() else { return 1 };
        let in_sockets = sockets.iter().filter_map(Weak::upgrade);
        // In the order in which an ack moves, so that none slips between two looks.
        in_sockets.map(in_socket).sum::<u64>() + self.taken_from_spares.load(SeqCst)
    }

    /// From now on only this socket counts, or none.
    pub(super) fn use_only(&self, socket: Option<&Arc<TcpStream>>) {
        let only = socket.map(Arc::downgrade).into_iter().collect();
        *lock(&self.sockets) = only;
    }

    /// Counts what arrives on a spare connection too, until it is closed.
    pub(super) fn add_spare(&self, spare: &Arc<TcpStream>) {
        let mut sockets = lock(&self.sockets);
        sockets.retain(|known| known.strong_count() > 0);
        sockets.push(Arc::downgrade(spare));
    }

    /// Comes before a read of a spare connection. Its bytes stay unread until `release_spares`.
    pub(super) fn hold_spare(&self, spare: &TcpStream) {
        self.taken_from_spares.fetch_add(socket::unread_bytes(spare), SeqCst);
    }

    pub(super) fn held_from_spares(&self) -> u64 {
        self.taken_from_spares.load(SeqCst)
    }

    /// Says that the bytes from spare connections had no ack, or that it is stored.
    pub(super) fn release_spares(&self) {
        self.taken_from_spares.store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::{Read, Write};
    use std::net::TcpListener;

    #[test]
    fn an_ack_on_a_spare_connection_is_unread_until_its_new_reader_has_stored_it() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (spare, unread) = (Arc::new(listener.accept().unwrap().0), Unread::default());
        unread.add_spare(&spare);
        assert_eq!(unread.bytes(), 0);
        peer.write_all(b"ack\n").unwrap();
        spare.peek(&mut [0]).unwrap();
        assert_eq!(unread.bytes(), 4);
        unread.hold_spare(&spare);
        assert_eq!((&*spare).read(&mut [0; 64]).unwrap(), 4);
        unread.use_only(Some(&spare));
        assert_eq!(unread.bytes(), 4);
        unread.release_spares();
        assert_eq!(unread.bytes(), 0);
    }
}
