//! Lets racers answer the pings in one socket, each once and in order.
//!
//! A racer that read a ping and was then pre-empted would hold up all later answers. So racers only peek.
//! One claims the pings together with their answers, and only what is answered is taken out.

use super::AtomicU64;
use super::relay::{Relay, Stage};
use std::io;
use std::sync::atomic::Ordering::SeqCst;

/// What became of the bytes that a racer saw.
#[derive(Debug, PartialEq)]
pub(super) enum Outcome {
    /// By this racer; there were so many pings.
    Answered(usize),
    /// There was nothing left for it.
    Beaten,
    /// They are not just whole pings.
    Foreign,
}

/// The claims on one socket. Positions count the bytes that it has received.
pub(super) struct Answers<S> {
    /// Its position is the end of the last ping that has an answer.
    relay: Relay<S>,
    /// The end of the bytes that some racer has undertaken to remove.
    removed: AtomicU64,
}

impl<S: Stage> Answers<S> {
    /// `start` is the position of the first unread byte.
    pub(super) fn new(start: u64, stages: Vec<S>) -> Self {
        Self { relay: Relay::new(start, stages), removed: AtomicU64::new(start) }
    }

    /// `seen` is all that was in the socket at some moment, and ends at `end`. `ack` appends the answer
    /// to a line, or says that it is no ping. `finish` must follow.
    pub(super) fn answer(
        &self,
        seen: &[u8],
        end: u64,
        reply: &mut Vec<u8>,
        ack: impl Fn(&[u8], &mut Vec<u8>) -> bool,
    ) -> io::Result<Outcome> {
        loop {
            let from = self.relay.position();
            if from >= end {
                return Ok(Outcome::Beaten);
            }
            let Some(start) = seen.len().checked_sub((end - from) as usize) else {
                return Ok(Outcome::Foreign);
            };
            reply.clear();
            let mut pings = 0;
            for line in seen[start..].split_inclusive(|&byte| byte == b'\n') {
                if !line.ends_with(b"\n") || !ack(line, reply) {
                    return Ok(Outcome::Foreign);
                }
                pings += 1;
            }
            if self.relay.claim(from, end, reply)? {
                return Ok(Outcome::Answered(pings));
            }
        }
    }

    /// Sends what anyone has claimed, and has `remove` take that many answered bytes out of the socket.
    /// It does not matter whose removal comes first.
    pub(super) fn finish(&self, remove: impl FnOnce(usize) -> io::Result<()>) -> io::Result<()> {
        let answered = self.relay.position();
        self.relay.flush()?;
        remove(answered.saturating_sub(self.removed.fetch_max(answered, SeqCst)) as usize)
    }
}
