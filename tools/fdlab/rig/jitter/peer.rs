//! Node B, played by fdlab: it answers a ping only when told to.

use super::sample::SentAck;
use crate::launch::ports::ReservedPort;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use kvnode_detector::wire::message::Message;
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::os::socket::await_readable;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};

/// Our end of the detector's connection.
pub(super) struct PlayedPeer {
    stream: TcpStream,
    lines: Lines,
    /// It listens only while it has no connection, so that spare ones do not pile up.
    port: ReservedPort,
}

/// The answer to one ping, not yet sent.
pub(super) struct PendingAck(Vec<u8>);

fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept()?;
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    Ok(stream)
}

impl PlayedPeer {
    pub(super) fn accept(listener: TcpListener, port: ReservedPort) -> io::Result<Self> {
        Ok(Self { stream: accept(&listener)?, lines: Lines::new(MAX_LINE), port })
    }

    /// A node may replace a connection that has long been silent. False if none came in time.
    fn accept_again(&mut self, until: Nanos) -> bool {
        let listener = TcpListener::bind(self.port.address()).ok();
        let listener =
            listener.filter(|listener| clock::now() < until && await_readable(listener, until));
        let Some(stream) = listener.and_then(|listener| accept(&listener).ok()) else {
            return false;
        };
        self.stream = stream;
        self.lines = Lines::new(MAX_LINE);
        true
    }

    /// The ack for the latest ping that has come since the last call. It waits for one if none has.
    pub(super) fn await_ping(&mut self, until: Nanos) -> Result<PendingAck, String> {
        let mut latest = None;
        loop {
            match self.lines.fill(&mut self.stream) {
                Ok(1..) => {}
                ended
                    if !ended
                        .as_ref()
                        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) =>
                {
                    latest = None;
                    if !self.accept_again(until) {
                        return Err("it closed its connection".into());
                    }
                }
                _ if latest.is_some() || !await_readable(&self.stream, until) => {
                    return latest.ok_or("it sent no HEARTBEAT_PING".into());
                }
                _ => {}
            }
            while let Some(line) = self.lines.next_line() {
                if let Ok(Message::Ping { seq, .. }) = Message::parse(line) {
                    latest = Some(PendingAck(Message::ack(seq).to_line()));
                }
            }
        }
    }

    /// Whether the node closed the connection with an ack unread, or before one came. Either is a reset.
    pub(super) fn was_ack_dropped(&self) -> bool {
        matches!(self.stream.take_error(), Ok(Some(_)))
    }

    pub(super) fn send(&mut self, ack: PendingAck) -> Result<SentAck, String> {
        let wall = clock::wall();
        let at = clock::now();
        self.stream.write_all(&ack.0).map_err(|error| format!("it took no ack: {error}"))?;
        Ok(SentAck { at, wall, took: clock::now() - at })
    }
}
