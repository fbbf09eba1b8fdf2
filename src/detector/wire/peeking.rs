//! Reads a socket as race mode does: with the kernel's time of arrival, and leaving the bytes in it until
//! they have been dealt with. An empty socket therefore tells a checker that no heartbeat is on its way.

use super::arrival::{ArrivalClock, ClockReading, SocketRead};
use kvnode_support::os::clock::{self, MS, Stamp};
use kvnode_support::os::peek::{self, Peeked};
use std::io::{self, Read};
use std::net::TcpStream;
use std::sync::Arc;

/// As a `Read`, it waits for bytes, and takes each read to mean that the one before is dealt with.
pub(crate) struct PeekingReader {
    stream: Arc<TcpStream>,
    clock: ArrivalClock,
    /// Bytes read and not yet released.
    held: usize,
    /// When they arrived.
    arrived: Stamp,
}

impl PeekingReader {
    pub(crate) fn new(stream: Arc<TcpStream>) -> io::Result<Self> {
        let clock = ArrivalClock::new(ClockReading::now());
        peek::stamp_arrivals(&stream)?;
        Ok(Self { stream, clock, held: 0, arrived: clock::stamp() })
    }

    /// When the bytes of the last read reached the kernel.
    pub(crate) fn arrived(&self) -> Stamp {
        self.arrived
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        &self.stream
    }

    pub(crate) fn held(&self) -> usize {
        self.held
    }

    /// Takes the bytes of the last read out of the socket.
    pub(crate) fn release(&mut self) -> io::Result<()> {
        peek::discard(&self.stream, std::mem::take(&mut self.held))
    }

    /// A read in which `look` peeks, and `shorten` may leave the later bytes for the next. `release` must follow.
    pub(crate) fn read_by(
        &mut self,
        buffer: &mut [u8],
        look: fn(&TcpStream, &mut [u8]) -> io::Result<Peeked>,
        shorten: impl FnOnce(&TcpStream, Peeked) -> Peeked,
    ) -> io::Result<usize> {
        let began = ClockReading::now();
        let all = look(&self.stream, buffer)?;
        let Peeked { count, received } = shorten(&self.stream, all);
        let ended = ClockReading::now();
        let took_all = count == all.count && count < buffer.len();
        let mono = self.clock.arrival(&SocketRead { began, ended, received, took_all });
        let wall_ms = ended.wall.saturating_sub(ended.mono.saturating_sub(mono)) / MS;
        (self.held, self.arrived) = (count, Stamp { mono, wall_ms });
        Ok(count)
    }
}

impl Read for PeekingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.release()?;
        self.read_by(buffer, peek::peek, |_, all| all)
    }
}

impl Drop for PeekingReader {
    fn drop(&mut self) {
        let _ = self.release();
    }
}
