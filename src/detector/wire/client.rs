//! The calling side: looking up, connecting, and one request at a time.

use super::dial::Dial;
use super::framing::{Lines, MAX_LINE, timed_out};
use super::link::{Caller, Link};
use super::message::Message;
use kvnode_support::os::clock;
use kvnode_values::address::Address;
use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

/// May wait on DNS.
pub fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    Ok(address.as_str().to_socket_addrs()?.collect())
}

/// Looks the name up, and connects to the first address that answers.
pub fn connect_to(address: &Address, timeout: Duration) -> io::Result<TcpStream> {
    connect(&resolve(address)?, timeout)
}

/// Connects to the first address that answers. `timeout` also becomes the socket's timeouts.
pub fn connect(addresses: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    let span = clock::span(timeout);
    let stream = Dial::new(addresses, span, span).finish()?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(stream)
}

/// A connection to a node, on which each request waits for its answer.
pub struct Client {
    link: Link,
    lines: Lines,
    request: Vec<u8>,
    reply: Vec<u8>,
}

impl Client {
    /// `timeout` applies to connecting, and to each read and write.
    pub fn connect(address: &Address, timeout: Duration) -> io::Result<Self> {
        Self::connect_as(&Caller::default(), address, timeout)
    }

    /// The same with a token, TLS or both.
    pub fn connect_as(caller: &Caller, address: &Address, timeout: Duration) -> io::Result<Self> {
        let link = caller.open(connect_to(address, timeout)?, address.host())?;
        // An answer can be longer than any request: it repeats the key, or lists every worker.
        let lines = Lines::new(128 * MAX_LINE);
        Ok(Self { link, lines, request: vec![], reply: vec![] })
    }

    /// Sends a message and reads the answer. An `ERROR` answer becomes an error.
    pub fn call(&mut self, request: &Message) -> io::Result<Message<'_>> {
        self.request.clear();
        request.write(&mut self.request);
        self.link.send(&self.request)?;
        self.reply.clear();
        while self.lines.next_line().map(|line| self.reply.extend_from_slice(line)).is_none() {
            match self.link.fill(&mut self.lines, &mut &*self.link.socket) {
                Ok(0) => return Err(io::Error::other("the connection closed without an answer")),
                Err(error) if timed_out(&error) => {
                    return Err(io::Error::other("no answer in time"));
                }
                other => other?,
            };
        }
        match Message::parse(&self.reply) {
            Ok(Message::Error { error } | Message::Superseded { error, .. }) => {
                Err(io::Error::other(error.into_owned()))
            }
            Ok(reply) => Ok(reply),
            Err(error) => Err(io::Error::other(format!("unreadable answer: {error}"))),
        }
    }
}
