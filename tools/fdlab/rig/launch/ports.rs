//! Ports that stay ours for a whole trial.
//!
//! Asking the kernel for a free port is not enough. Once B is dead its port is free again, and if
//! another trial's B took it, the first detector would reconnect and get acks.

use kvnode_values::rng::Rng;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

/// Below the range from which Linux gives ports to outgoing connections.
const FIRST: u64 = 10_000;
const COUNT: u64 = 22_000;
const RETRIES: usize = 200;

/// A loopback port that was free when claimed, and that no other fdlab takes while this lives.
pub struct ReservedPort {
    pub number: u16,
    /// An abstract socket named after the port: a lock among all fdlabs that leaves no file.
    _claim: UnixDatagram,
}

impl ReservedPort {
    pub fn claim() -> Result<Self, String> {
        let mut rng = Rng::from_entropy();
        let mut attempt = || {
            let number = (FIRST + rng.below(COUNT)) as u16;
            let name = net::SocketAddr::from_abstract_name(format!("fdlab-port-{number}"))?;
            let port = Self { number, _claim: UnixDatagram::bind_addr(&name)? };
            // Shut down by hand: a child forked this instant holds a copy until it execs.
            let probe = TcpListener::bind(port.address())?;
            kvnode_support::os::socket::stop_listening(&probe)?;
            Ok(port)
        };
        let mut result: io::Result<Self> = attempt();
        for _ in 0..RETRIES {
            if result.is_ok() {
                break;
            }
            result = attempt();
        }
        result.map_err(|error| format!("no free port: {error}"))
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }
}
