//! A relay into a TCP socket, whose stages are pipes.

use super::relay::{Relay, Stage};
use kvnode_support::os::pipe::SocketPipe;
use kvnode_support::os::socket;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;

/// Each line from a pipe keeps a page of memory until it has arrived, so only this much may wait.
const MAX_UNSENT_BYTES: u64 = 16 * 1024;

impl Stage for SocketPipe {
    fn fill(&self, bytes: &[u8]) -> io::Result<()> {
        Self::fill(self, bytes)
    }

    fn forward(&self) -> io::Result<()> {
        Self::forward(self)
    }

    fn clear(&self) {
        Self::clear(self);
    }
}

pub(super) fn pipes(socket: &Arc<TcpStream>, racers: usize) -> io::Result<Vec<SocketPipe>> {
    (0..=racers).map(|_| SocketPipe::new(socket.clone())).collect()
}

/// Whether so much waits to be sent that no more should go through a pipe.
pub(super) fn is_clogged(socket: &TcpStream) -> bool {
    socket::unsent_bytes(socket) > MAX_UNSENT_BYTES
}

/// The pingers' way into one connection.
pub(crate) struct SocketRelay {
    relay: Relay<SocketPipe>,
    socket: Arc<TcpStream>,
}

impl SocketRelay {
    pub(crate) fn new(socket: &Arc<TcpStream>, racers: usize, last_seq: u64) -> io::Result<Self> {
        Ok(Self { relay: Relay::new(last_seq, pipes(socket, racers)?), socket: socket.clone() })
    }

    /// Sends a ping, unless another racer has claimed it, and makes sure that that one's has gone.
    /// A ping that would only join a long queue is left out.
    pub(crate) fn send(&self, seq: u64, line: &[u8], on_claim: impl FnOnce()) -> io::Result<()> {
        let is_wanted = self.relay.position() < seq && !is_clogged(&self.socket);
        if is_wanted && self.relay.claim_up_to(seq, line)? {
            on_claim();
        }
        self.relay.flush()
    }
}
