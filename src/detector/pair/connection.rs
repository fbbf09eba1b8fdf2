//! One connection from a detector to its peer.

use super::detector::DetectorState;
use super::raced_socket::Sightings;
use crate::race::SocketRelay;
use crate::wire::framing::Lines;
use crate::wire::link::Link;
use kvnode_support::os::clock;
use kvnode_support::os::clock::Nanos;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How long a socket call may block, and so how long a stop may go unnoticed.
pub(super) const SOCKET_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_ACK_BYTES: usize = 64 * 1024;

/// A connection that has been greeted, and what has been read from it.
pub(super) struct Connection {
    pub link: Arc<Link>,
    pub lines: Lines,
    /// When `repeat_ping` sent its ping, until that is answered.
    pub repeated_at: Option<Nanos>,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, shared: &DetectorState) -> io::Result<Self> {
        let _ = stream.set_read_timeout(Some(SOCKET_TIMEOUT));
        let _ = stream.set_write_timeout(Some(SOCKET_TIMEOUT));
        let link = shared.target.caller.open(stream, shared.target.address.host())?.into();
        Ok(Self { link, lines: Lines::new(MAX_ACK_BYTES), repeated_at: None })
    }

    /// Sends the current interval's ping again, so that a fresh connection need not wait for the
    /// next. The pinger must not have the connection yet.
    pub(super) fn repeat_ping(&mut self, shared: &DetectorState) {
        let at = clock::stamp();
        let mut line = Vec::new();
        (shared.target.ping)(shared.last_seq.load(SeqCst).max(1), at, &mut line);
        let _ = self.link.send(&line);
        self.repeated_at = Some(at.mono);
    }
}

/// The connection in use, as the pingers have it.
pub(super) struct PingLink {
    pub link: Arc<Link>,
    outlet: Outlet,
    pub sightings: Arc<Sightings>,
}

/// How pingers agree on who sends.
enum Outlet {
    Relay(SocketRelay),
    /// The number of the last ping, for one pinger, or where a line's seal depends on the line before.
    Locked(Mutex<u64>),
}

impl PingLink {
    pub(super) fn new(link: Arc<Link>, shared: &DetectorState) -> Self {
        let (pingers, last_seq) = (shared.pingers.len(), shared.last_seq.load(SeqCst));
        let relay = (pingers > 1 && link.is_plain())
            .then(|| SocketRelay::new(&link.socket, pingers, last_seq).ok())
            .flatten();
        let outlet = relay.map_or(Outlet::Locked(last_seq.into()), Outlet::Relay);
        Self { link, outlet, sightings: Arc::default() }
    }

    /// Sends the ping unless another pinger does. After an error, half of it may be on the wire.
    pub(super) fn send(&self, seq: u64, line: &[u8], on_claim: impl FnOnce()) -> io::Result<()> {
        match &self.outlet {
            Outlet::Relay(relay) => relay.send(seq, line, on_claim),
            Outlet::Locked(last) => {
                let Some(mut last) = last.try_lock().ok().filter(|last| **last < seq) else {
                    return Ok(());
                };
                *last = seq;
                on_claim();
                self.link.send(line)
            }
        }
    }
}
