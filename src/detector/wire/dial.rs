//! One attempt to connect to a name, over all of its addresses (RFC 8305, Happy Eyeballs).

use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::os::socket;
use kvnode_support::os::socket::{PollFd, PollFlags};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;

/// The longest that an address has to itself before the next is tried too.
const MAX_HEAD_START: Nanos = 250 * MS;

/// Connects to whichever address answers first. Each has a head start on the next, so an address
/// that drops packets costs only that. Nothing here waits, so one thread can have several under way.
pub(crate) struct Dial {
    untried: VecDeque<SocketAddr>,
    connecting: Vec<TcpStream>,
    head_start: Nanos,
    /// When the latest address was tried.
    last_start: Nanos,
    timeout: Nanos,
    failure: Option<io::Error>,
}

impl Dial {
    /// Every address is tried within `spread`, and has at least `timeout` to answer.
    pub(crate) fn new(addresses: &[SocketAddr], spread: Nanos, timeout: Nanos) -> Self {
        Self {
            untried: addresses.iter().copied().collect(),
            connecting: Vec::new(),
            head_start: (spread / addresses.len().max(1) as u64).min(MAX_HEAD_START),
            last_start: 0,
            timeout,
            failure: None,
        }
    }

    /// Waits for the outcome.
    pub(crate) fn finish(mut self) -> io::Result<TcpStream> {
        loop {
            if let Some(stream) = self.advance(clock::now())? {
                return Ok(stream);
            }
            socket::await_any(&mut self.sockets().collect::<Vec<_>>(), self.next_step());
        }
    }

    /// `None` while it is under way. The error is a refusal only if no address could be listening.
    pub(crate) fn advance(&mut self, now: Nanos) -> io::Result<Option<TcpStream>> {
        loop {
            for stream in std::mem::take(&mut self.connecting) {
                match has_connected(&stream) {
                    Ok(true) => return Ok(Some(stream)),
                    Ok(false) => self.connecting.push(stream),
                    Err(error) => self.note(error),
                }
            }
            if !self.connecting.is_empty() && now < self.next_step() {
                return Ok(None);
            }
            let Some(address) = self.untried.pop_front() else { return Err(self.give_up()) };
            self.last_start = now;
            match socket::start_connecting(address) {
                Ok(stream) => self.connecting.push(stream),
                Err(error) => self.note(error),
            }
        }
    }

    /// What to wait on between calls of `advance`.
    pub(crate) fn sockets(&self) -> impl Iterator<Item = PollFd<'_>> {
        self.connecting.iter().map(|stream| PollFd::new(stream.as_fd(), PollFlags::POLLOUT))
    }

    /// When `advance` has something to do even if no socket is ready.
    pub(crate) fn next_step(&self) -> Nanos {
        let wait = if self.untried.is_empty() { self.timeout } else { self.head_start };
        self.last_start.saturating_add(wait)
    }

    fn give_up(&mut self) -> io::Error {
        if !self.connecting.is_empty() {
            return io::Error::new(ErrorKind::TimedOut, "connection timed out");
        }
        let unresolved = || io::Error::other("the name has not resolved to any address");
        self.failure.take().unwrap_or_else(unresolved)
    }

    /// Keeps the error that leaves the most room for the peer to be there.
    fn note(&mut self, error: io::Error) {
        let room = |error: &io::Error| match error.kind() {
            // This machine cannot use the address at all, as with IPv6 on many.
            ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable => 0,
            _ if error.raw_os_error() == Some(kvnode_support::os::Errno::EAFNOSUPPORT as i32) => 0,
            ErrorKind::ConnectionRefused => 1,
            _ => 2,
        };
        if self.failure.as_ref().is_none_or(|earlier| room(&error) >= room(earlier)) {
            self.failure = Some(error);
        }
    }
}

/// A connected socket is made ready for use: blocking, and sending at once.
fn has_connected(stream: &TcpStream) -> io::Result<bool> {
    if let Some(error) = stream.take_error()? {
        return Err(error);
    }
    let Ok(peer) = stream.peer_addr() else { return Ok(false) };
    // Retrying a closed local port can, by chance, connect the socket to itself.
    if stream.local_addr()? == peer {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    stream.set_nonblocking(false)?;
    stream.set_nodelay(true)?;
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::SECOND;
    use nix::sys::socket::{Backlog, listen};
    use std::net::TcpListener;

    /// A port that drops every attempt to connect, because its queue is full.
    struct FilteredPort {
        address: SocketAddr,
        _listener: TcpListener,
        _queued: TcpStream,
    }

    fn filtered_port() -> FilteredPort {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listen(&listener, Backlog::new(0).unwrap()).unwrap();
        let address = listener.local_addr().unwrap();
        let queued = TcpStream::connect(address).unwrap();
        let mut ready = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        socket::await_any(&mut ready, clock::now() + 60 * SECOND);
        FilteredPort { address, _listener: listener, _queued: queued }
    }

    /// A port that is taken, by the client's end of a connection, and on which nothing listens.
    fn closed_port(taken: &FilteredPort) -> SocketAddr {
        taken._queued.local_addr().unwrap()
    }

    #[test]
    fn a_filtered_address_costs_only_its_head_start() {
        let (filtered, open) = (filtered_port(), TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = [filtered.address, closed_port(&filtered), open.local_addr().unwrap()];
        let mut dial = Dial::new(&addresses, 30 * MS, 3600 * SECOND);
        assert!(dial.advance(SECOND).unwrap().is_none());
        assert_eq!(dial.next_step(), SECOND + 10 * MS);
        assert_eq!(dial.finish().unwrap().peer_addr().unwrap(), addresses[2]);
    }

    #[test]
    fn it_is_a_refusal_only_if_every_address_refuses() {
        let filtered = filtered_port();
        let closed = closed_port(&filtered);
        let failure = |addresses: &[_], timeout| {
            Dial::new(addresses, MS, timeout).finish().unwrap_err().kind()
        };
        assert_eq!(failure(&[closed, closed], 60 * SECOND), ErrorKind::ConnectionRefused);
        assert_eq!(failure(&[closed, filtered.address], 20 * MS), ErrorKind::TimedOut);
        assert_eq!(failure(&[filtered.address, closed], 20 * MS), ErrorKind::TimedOut);
    }
}
