//! Tells a message that moves slowly from one that has stopped.

use kvnode_protocol::replication::Transfer;
use kvnode_support::os::clock::{MS, Nanos};
use std::io;

/// A message may take this many timeouts in all, and `TIME_A_BYTE` more for each byte that has
/// moved. So a peer that trickles cannot hold a thread for ever.
const FREE_TIMEOUTS: u64 = 4;
const TIME_A_BYTE: Nanos = MS;

/// The movement of one message across a link.
pub(crate) struct Progress {
    timeout: Nanos,
    started: Nanos,
    moved: u64,
    first_moved: Option<Nanos>,
    last_moved: Nanos,
}

impl Progress {
    /// `timeout` is how long it may stand still.
    pub(crate) fn new(now: Nanos, timeout: Nanos) -> Self {
        Self { timeout, started: now, moved: 0, first_moved: None, last_moved: now }
    }

    /// `moved` is the total so far.
    pub(super) fn note(&mut self, now: Nanos, moved: u64) {
        if moved > self.moved {
            self.moved = moved;
            self.first_moved.get_or_insert(now);
            self.last_moved = now;
        }
    }

    /// How much longer to wait for it to move, or the error of having waited enough.
    pub(super) fn time_left(&self, now: Nanos) -> io::Result<Nanos> {
        let in_all = self.started + FREE_TIMEOUTS * self.timeout + self.moved * TIME_A_BYTE;
        match in_all.min(self.last_moved + self.timeout).saturating_sub(now) {
            0 => Err(io::Error::new(io::ErrorKind::TimedOut, "timed out")),
            left => Ok(left),
        }
    }

    pub(super) fn transfer(&self, bytes: usize) -> Transfer {
        Transfer { bytes, took: self.first_moved.map_or(0, |first| self.last_moved - first) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::SECOND;

    /// The second in which it is given up, with a timeout of 5 s.
    fn given_up_at(moved_by: impl Fn(u64) -> u64) -> Option<u64> {
        let mut progress = Progress::new(0, 5 * SECOND);
        (1..1000).find(|&second| {
            progress.note(second * SECOND, moved_by(second));
            progress.time_left(second * SECOND).is_err()
        })
    }

    #[test]
    fn only_a_message_that_stops_or_trickles_is_given_up() {
        assert_eq!(given_up_at(|second| second * 2000), None);
        assert_eq!(given_up_at(|second| second.min(60) * 2000), Some(65));
        assert_eq!(given_up_at(|_| 0), Some(5));
        assert_eq!(given_up_at(|second| second), Some(21));
    }

    #[test]
    fn the_wait_for_the_first_bytes_is_not_the_link_s_time() {
        let mut progress = Progress::new(0, 5 * SECOND);
        progress.note(3 * SECOND, 100);
        progress.note(4 * SECOND, 200);
        progress.note(6 * SECOND, 200);
        assert_eq!(progress.transfer(200).took, SECOND);
    }
}
