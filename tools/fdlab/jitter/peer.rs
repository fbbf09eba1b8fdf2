//! Node B, played by fdlab: it answers a ping only when told to.

use super::sample::SentAck;
use kvnode::internal::os::clock::{self, Nanos};
use kvnode::internal::os::socket::await_any;
use kvnode::internal::wire::framing::{Lines, MAX_LINE};
use kvnode::internal::wire::message::Message;
use nix::poll::{PollFd, PollFlags};
use std::io::{self, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;

/// Our end of the detector's connection.
pub(super) struct PlayedPeer {
    stream: TcpStream,
    lines: Lines,
}

/// The answer to one ping, not yet sent.
pub(super) struct PendingAck(Vec<u8>);

/// Sleeps until there is something to read. False if `until` came first.
pub(super) fn await_readable(source: &impl AsFd, until: Nanos) -> bool {
    await_any(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], until)
}

impl PlayedPeer {
    pub(super) fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self { stream, lines: Lines::new(MAX_LINE) })
    }

    /// The ack for the latest ping that has come since the last call. It waits for one if none has.
    pub(super) fn await_ping(&mut self, until: Nanos) -> Result<PendingAck, String> {
        let mut latest = None;
        loop {
            match self.lines.fill(&mut self.stream) {
                Ok(0) => return Err("it closed its connection".into()),
                Ok(_) => {}
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    return Err(format!("its connection failed: {error}"));
                }
                Err(_) if latest.is_some() || !await_readable(&self.stream, until) => {
                    return latest.ok_or("it sent no HEARTBEAT_PING".into());
                }
                Err(_) => {}
            }
            while let Some(line) = self.lines.next_line() {
                if let Ok(Message::Ping { seq, .. }) = Message::parse(line) {
                    latest = Some(PendingAck(Message::ack(seq).to_line()));
                }
            }
        }
    }

    pub(super) fn send(&mut self, ack: PendingAck) -> Result<SentAck, String> {
        let wall = clock::wall();
        let at = clock::now();
        self.stream.write_all(&ack.0).map_err(|error| format!("it took no ack: {error}"))?;
        Ok(SentAck { at, wall, took: clock::now() - at })
    }
}
