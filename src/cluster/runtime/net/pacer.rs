//! Writes a long message no faster than the link takes it away.
//!
//! Left to itself, TCP fills the queue in front of a slow link, which can hold many seconds.
//! Heartbeats wait in that same queue, though they have connections of their own.

use super::progress::Progress;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND, US};
use kvnode_support::os::socket;
use std::collections::VecDeque;
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::Duration;

/// A message up to this size is simply written.
const SHORT_BYTES: usize = 8 * 1024;
/// How much delay long messages may add to a link, however many of them share it.
const QUEUE_TIME: Nanos = 100 * MS;
/// So many may always be on their way. With fewer, the other end delays its acknowledgement.
const FREE_SEGMENTS: u64 = 4;
/// For so long after a message, its pace holds for the next.
const PACE_LIFETIME: Nanos = 2 * SECOND;
const FIRST_NAP: Nanos = 50 * US;
const LONGEST_NAP: Nanos = 10 * MS;

/// How much of a connection's output had been acknowledged at one time.
struct Sample {
    at: Nanos,
    delivered: u64,
}

/// How many bytes may be on their way: what the link has lately delivered. On a fast link that
/// doubles with each round trip, and soon is no limit.
#[derive(Default)]
struct Window {
    /// Oldest first.
    recent: VecDeque<Sample>,
    bytes: u64,
    /// What the message before ended with. Without it, each page on a distant link would spend its
    /// time on doubling.
    inherited: u64,
    started: Nanos,
}

impl Window {
    fn start_message(&mut self, now: Nanos) {
        let is_fresh = self.recent.back().is_some_and(|last| now < last.at + PACE_LIFETIME);
        self.inherited = if is_fresh { self.bytes } else { 0 };
        self.started = now;
    }

    /// The window, given the total that has been `delivered` and the `span` that counts as lately.
    fn update(&mut self, now: Nanos, delivered: u64, span: Nanos) -> u64 {
        while self.recent.front().is_some_and(|sample| sample.at + span < now) {
            self.recent.pop_front();
        }
        self.recent.push_back(Sample { at: now, delivered });
        let lately = delivered.saturating_sub(self.recent[0].delivered);
        self.bytes = if now < self.started + span { lately.max(self.inherited) } else { lately };
        self.bytes
    }
}

/// Paces one connection: it keeps no more on its way than the link delivers in a round trip and
/// `QUEUE_TIME`.
#[derive(Default)]
pub(crate) struct Pacer {
    written: u64,
    window: Window,
}

impl Pacer {
    /// Fails if the message stops moving. It runs `waiting` whenever it waits.
    pub(crate) fn write(
        &mut self,
        mut stream: &TcpStream,
        message: &[u8],
        progress: &mut Progress,
        waiting: &mut dyn FnMut(),
    ) -> io::Result<()> {
        if message.len() <= SHORT_BYTES {
            self.written += message.len() as u64;
            return stream.write_all(message);
        }
        let path = socket::path_info(stream);
        let free = (FREE_SEGMENTS * path.segment_bytes).max(SHORT_BYTES as u64 / 2);
        let before = self.written;
        let mut rest = message;
        let mut nap = FIRST_NAP;
        self.window.start_message(clock::now());
        while !rest.is_empty() {
            let now = clock::now();
            let on_its_way = socket::unacknowledged_bytes(stream);
            let delivered = self.written.saturating_sub(on_its_way);
            // Bytes from the other end are its receipts.
            progress.note(now, delivered.saturating_sub(before) + socket::unread_bytes(stream));
            let lately = self.window.update(now, delivered, path.least_round_trip + QUEUE_TIME);
            let room = (free + lately).saturating_sub(on_its_way) as usize;
            // A scrap would cost a packet of its own.
            let count = if room >= rest.len().min(path.segment_bytes as usize) {
                socket::write_what_fits(stream, &rest[..room.min(rest.len())])?
            } else {
                0
            };
            if count > 0 {
                self.written += count as u64;
                rest = &rest[count..];
                nap = FIRST_NAP;
                continue;
            }
            stream.take_error()?.map_or(Ok(()), Err)?;
            progress.time_left(now)?;
            waiting();
            std::thread::sleep(Duration::from_nanos(nap));
            nap = (2 * nap).min(LONGEST_NAP);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::socket::{setsockopt, sockopt};
    use std::net::TcpListener;

    #[test]
    fn a_message_starts_at_the_pace_of_a_recent_one_until_it_has_its_own() {
        let span = 250 * MS;
        let mut window = Window::default();
        window.start_message(0);
        assert_eq!(window.update(0, 0, span), 0);
        assert_eq!(window.update(200 * MS, 500_000, span), 500_000);
        window.start_message(SECOND);
        assert_eq!(window.update(SECOND, 900_000, span), 500_000);
        assert_eq!(window.update(SECOND + span, 910_000, span), 10_000);
        window.start_message(10 * SECOND);
        assert_eq!(window.update(10 * SECOND, 950_000, span), 0);
    }

    #[test]
    fn a_link_that_takes_nothing_is_given_little_and_then_given_up() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        setsockopt(&listener, sockopt::RcvBuf, &4096).unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        // Room for far more than should be written.
        setsockopt(&stream, sockopt::SndBuf, &(1024 * 1024)).unwrap();
        let mut progress = Progress::new(clock::now(), 200 * MS);
        let outcome = Pacer::default().write(&stream, &[0; 1_000_000], &mut progress, &mut || ());
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!((1..50_000).contains(&socket::unacknowledged_bytes(&stream)));
    }
}
