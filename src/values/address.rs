//! The address of a node, as people write it.

use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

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
    pub fn from_argument(text: &str) -> io::Result<Self> {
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
    pub fn is_loopback(&self) -> bool {
        let is_local_name = || self.host().eq_ignore_ascii_case("localhost");
        self.literal().map_or_else(is_local_name, is_loopback)
    }
}

/// IPv4's loopback counts in its IPv6 form too, as a socket that is bound to `::` sees it.
pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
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
