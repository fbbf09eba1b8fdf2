//! The calling side: addresses, connecting, and one request at a time.

use super::dial::Dial;
use super::framing::{Lines, MAX_LINE, timed_out};
use super::link::{Caller, Link};
use super::message::Message;
use crate::os::clock;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

/// `host:port`, checked for shape but not yet looked up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(Arc<str>);

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let name_char = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let well_formed = text.rsplit_once(':').is_some_and(|(host, port)| {
            let named = (1..=253).contains(&host.len()) && host.chars().all(name_char);
            text.len() <= 260
                && port.parse::<u16>().is_ok_and(|port| port > 0)
                && (named || text.parse::<SocketAddr>().is_ok())
        });
        well_formed
            .then(|| Self(text.into()))
            .ok_or("expected HOST:PORT, like 127.0.0.1:8002, node-b:8002 or [::1]:8002")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self(address.to_string().into())
    }
}

impl Address {
    /// Parses what a caller of the library gave.
    pub(crate) fn from_argument(text: &str) -> io::Result<Self> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidInput, format!("'{text}': {why}"));
        text.parse().map_err(invalid)
    }

    /// As it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Without the port, or the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']'])
    }

    /// The address, if it needs no lookup.
    pub fn literal(&self) -> Option<SocketAddr> {
        self.0.parse().ok()
    }

    /// Whether only this machine can be meant. Other names may mean something else to each who asks.
    #[cfg(feature = "cluster")]
    pub(crate) fn is_loopback(&self) -> bool {
        let is_local_name = || self.host().eq_ignore_ascii_case("localhost");
        self.literal().map_or_else(is_local_name, is_loopback)
    }

    /// May wait on DNS.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(self.0.to_socket_addrs()?.collect())
    }

    /// Looks the name up, and connects to the first address that answers.
    pub fn connect(&self, timeout: Duration) -> io::Result<TcpStream> {
        connect(&self.resolve()?, timeout)
    }
}

/// IPv4's loopback counts in its IPv6 form too, as a socket that is bound to `::` sees it.
pub(crate) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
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
        let link = caller.open(address.connect(timeout)?, address.host())?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_need_a_host_and_a_port() {
        for good in ["127.0.0.1:1", "node-b.lan:8002", "[::1]:8002"] {
            assert_eq!(good.parse::<Address>().unwrap().to_string(), good);
        }
        let long = format!("host:{:0>300}", 1);
        for bad in ["", "host", ":1", "host:0", "host:65536", "::1:80", "http://host:1", &long] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
