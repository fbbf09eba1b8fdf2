//! Race mode's view of the socket: when each ack reached the kernel, and whether one is unread.
//!
//! The reader leaves bytes in the socket until it has stored the acks among them. An empty socket
//! therefore tells a checker that no ack is on its way to the atomics.

use super::arrival::{ArrivalClock, ClockReading, SocketRead};
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, MS, Stamp};
use kvnode_support::os::socket;
use kvnode_support::thread::lock;
use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

/// How far the reader has got through what has arrived. Without a `PeekingReader`, nothing ever
/// counts as unread.
#[derive(Default)]
pub(super) struct ReadProgress {
    /// The reader holds the lock only to change the connection, and checkers never wait for it.
    connection: Mutex<Option<Arc<TcpStream>>>,
    /// Spare connections on which an ack may come. The same holds for this lock.
    spares: Mutex<Vec<Weak<TcpStream>>>,
    /// Bytes that have left a spare's socket, and whose acks are not yet stored.
    taken_from_spares: AtomicU64,
    /// Bytes dealt with, over all connections.
    handled: AtomicU64,
    /// Whether a verdict waits for the reader.
    awaited: AtomicBool,
}

impl ReadProgress {
    /// Whether the reader has dealt with all that had arrived when the peer was first found overdue.
    /// If not, the reader rings the checker's bell as it goes on. `goal` remembers how much that was,
    /// so that a peer which never stops sending garbage is still declared.
    pub(super) fn has_caught_up(&self, goal: &mut Option<u64>) -> bool {
        // Set first, or the reader could finish unnoticed between the look and the flag.
        self.awaited.store(true, SeqCst);
        // In the order in which an ack moves, so that none slips between two looks.
        let unread = self.unread_on_spares() + self.taken_from_spares.load(SeqCst);
        let unread = match self.connection.try_lock().as_deref() {
            Ok(Some(stream)) => unread + socket::unread_bytes(stream),
            _ => unread,
        };
        // Read second, and raised before bytes leave the socket, so the goal is never too low.
        let handled = self.handled.load(SeqCst);
        let caught_up = unread == 0 || handled >= *goal.get_or_insert(handled + unread);
        if caught_up {
            self.awaited.store(false, SeqCst);
        }
        caught_up
    }

    fn unread_on_spares(&self) -> u64 {
        let Ok(spares) = self.spares.try_lock() else { return 0 };
        spares.iter().filter_map(Weak::upgrade).map(|spare| socket::unread_bytes(&spare)).sum()
    }

    /// Counts what arrives on a spare connection too, until it is closed or comes into use.
    pub(super) fn add_spare(&self, spare: &Arc<TcpStream>) {
        let mut spares = lock(&self.spares);
        spares.retain(|known| known.strong_count() > 0);
        spares.push(Arc::downgrade(spare));
    }

    /// Comes before a read of a spare connection. Its bytes stay unread until `release_spares`.
    pub(super) fn hold_spare(&self, spare: &TcpStream) {
        self.taken_from_spares.fetch_add(socket::unread_bytes(spare), SeqCst);
    }

    /// Says that the bytes from spare connections had no ack, or that it is stored.
    pub(super) fn release_spares(&self, checker: &Bell) {
        let taken = self.taken_from_spares.swap(0, SeqCst);
        if taken > 0 {
            self.handled.fetch_add(taken, SeqCst);
            self.wake_if_awaited(checker);
        }
    }

    fn wake_if_awaited(&self, checker: &Bell) {
        if self.awaited.swap(false, SeqCst) {
            checker.ring();
        }
    }
}

/// Reads one connection without taking the bytes out. `release` must follow each read.
pub(super) struct PeekingReader<'a> {
    stream: &'a TcpStream,
    progress: &'a ReadProgress,
    checker: &'a Bell,
    clock: ArrivalClock,
    /// Bytes read and not yet released.
    held: usize,
    /// When they arrived.
    arrived: Stamp,
}

impl<'a> PeekingReader<'a> {
    pub(super) fn new(
        stream: &'a Arc<TcpStream>,
        progress: &'a ReadProgress,
        checker: &'a Bell,
    ) -> io::Result<Self> {
        let clock = ArrivalClock::new(ClockReading::now());
        socket::stamp_arrivals(stream)?;
        *lock(&progress.connection) = Some(stream.clone());
        lock(&progress.spares).clear();
        Ok(Self { stream, progress, checker, clock, held: 0, arrived: clock::stamp() })
    }

    /// When the bytes of the last read reached the kernel.
    pub(super) fn arrived(&self) -> Stamp {
        self.arrived
    }

    /// Takes the bytes of the last read out of the socket, now that their acks are stored.
    pub(super) fn release(&mut self) -> io::Result<()> {
        let held = std::mem::take(&mut self.held) as u64;
        self.progress.handled.fetch_add(held, SeqCst);
        io::copy(&mut self.stream.take(held), &mut io::sink())?;
        self.progress.release_spares(self.checker);
        self.progress.wake_if_awaited(self.checker);
        Ok(())
    }
}

impl Read for PeekingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let began = ClockReading::now();
        let peeked = socket::peek(self.stream, buffer)?;
        let ended = ClockReading::now();
        let took_all = peeked.count < buffer.len();
        let read = SocketRead { began, ended, received: peeked.received, took_all };
        let mono = self.clock.arrival(&read);
        self.arrived = Stamp {
            mono,
            wall_ms: ended.wall.saturating_sub(ended.mono.saturating_sub(mono)) / MS,
        };
        self.held = peeked.count;
        Ok(peeked.count)
    }
}

impl Drop for PeekingReader<'_> {
    fn drop(&mut self) {
        *lock(&self.progress.connection) = None;
        self.progress.wake_if_awaited(self.checker);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock;
    use std::io::Write;
    use std::net::TcpListener;
    use std::time::Duration;

    /// Both ends of one connection.
    struct Link {
        peer: TcpStream,
        ours: Arc<TcpStream>,
    }

    impl Link {
        fn new() -> Self {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            peer.set_nodelay(true).unwrap();
            Self { peer, ours: Arc::new(listener.accept().unwrap().0) }
        }

        /// Returns once the bytes are in our socket.
        fn send(&self, bytes: &[u8]) {
            let before = socket::unread_bytes(&self.ours);
            (&self.peer).write_all(bytes).unwrap();
            while socket::unread_bytes(&self.ours) == before {
                std::thread::yield_now();
            }
        }
    }

    #[test]
    fn bytes_count_as_unread_until_they_are_released_and_then_the_checker_is_woken() {
        let (link, progress, checker) = (Link::new(), ReadProgress::default(), Bell::new());
        let mut reader = PeekingReader::new(&link.ours, &progress, &checker).unwrap();
        assert!(progress.has_caught_up(&mut None));
        link.send(b"ack\n");
        let mut goal = None;
        assert!(!progress.has_caught_up(&mut goal));
        assert_eq!(reader.read(&mut [0; 64]).unwrap(), 4);
        assert!(!progress.has_caught_up(&mut goal) && !checker.wait_until(0));
        reader.release().unwrap();
        assert!(checker.wait_until(0) && progress.has_caught_up(&mut goal));
    }

    #[test]
    fn an_ack_on_a_spare_connection_is_unread_until_its_new_reader_has_stored_it() {
        let (spare, progress, checker) = (Link::new(), ReadProgress::default(), Bell::new());
        progress.add_spare(&spare.ours);
        assert!(progress.has_caught_up(&mut None));
        spare.send(b"ack\n");
        let mut goal = None;
        assert!(!progress.has_caught_up(&mut goal));
        progress.hold_spare(&spare.ours);
        assert_eq!((&*spare.ours).read(&mut [0; 64]).unwrap(), 4);
        let mut reader = PeekingReader::new(&spare.ours, &progress, &checker).unwrap();
        assert!(!progress.has_caught_up(&mut goal));
        reader.release().unwrap();
        assert!(checker.wait_until(0) && progress.has_caught_up(&mut goal));
    }

    #[test]
    fn bytes_that_come_after_the_first_look_do_not_hold_a_verdict_up() {
        let (link, progress, checker) = (Link::new(), ReadProgress::default(), Bell::new());
        let mut reader = PeekingReader::new(&link.ours, &progress, &checker).unwrap();
        link.send(b"12345678");
        let mut goal = None;
        for _ in 0..2 {
            assert!(!progress.has_caught_up(&mut goal));
            link.send(b"more garbage");
            assert_eq!(reader.read(&mut [0; 4]).unwrap(), 4);
            reader.release().unwrap();
        }
        assert!(socket::unread_bytes(&link.ours) > 0 && progress.has_caught_up(&mut goal));
    }

    #[test]
    fn bytes_have_the_time_at_which_they_arrived_and_not_that_of_the_read() {
        let (link, progress, checker) = (Link::new(), ReadProgress::default(), Bell::new());
        let mut reader = PeekingReader::new(&link.ours, &progress, &checker).unwrap();
        // The kernel takes a moment to start stamping.
        let stamped = (0..1000).any(|_| {
            let before = clock::now();
            link.send(b"ack\n");
            std::thread::sleep(Duration::from_millis(10));
            let read_at = clock::now();
            assert_eq!(reader.read(&mut [0; 64]).unwrap(), 4);
            reader.release().unwrap();
            assert!(reader.arrived().mono >= before);
            reader.arrived().mono < read_at - 5 * MS
        });
        assert!(stamped);
    }
}
