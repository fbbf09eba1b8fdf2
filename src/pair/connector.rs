//! Connects to the peer without ever making the reader wait on DNS.

use crate::base::{mailbox::Mailbox, thread};
use crate::os::bell::Bell;
use crate::os::clock::{self, SECOND};
use crate::wire::client::{self, Address};
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

/// Opens connections to the addresses that the peer's name last had.
pub(crate) struct Connector {
    known: Result<Vec<SocketAddr>, String>,
    resolver: Option<Arc<Resolver>>,
}

/// The link to the thread that looks the name up.
struct Resolver {
    asked: Bell,
    answers: Mailbox<Result<Vec<SocketAddr>, String>>,
}

impl Connector {
    /// With `resolve_first`, a name's first lookup happens here, before the clock starts to run
    /// against the peer.
    pub(crate) fn new(address: &Address, resolve_first: bool) -> io::Result<Self> {
        if let Some(literal) = address.literal() {
            return Ok(Self { known: Ok(vec![literal]), resolver: None });
        }
        let address = address.clone();
        let look_up =
            move || address.resolve().map_err(|e| format!("cannot resolve {address}: {e}"));
        let resolver = Arc::new(Resolver { asked: Bell::new(), answers: Mailbox::new(4) });
        let known = if resolve_first { look_up() } else { Ok(Vec::new()) };
        let connector = Self { known, resolver: Some(resolver.clone()) };
        thread::background("resolver", move || {
            while Arc::strong_count(&resolver) > 1 {
                if resolver.asked.wait_until(clock::now() + SECOND) {
                    resolver.answers.put(look_up(), 0);
                    // The reader retries far more often than a name changes.
                    std::thread::sleep(Duration::from_millis(250));
                }
            }
        })?;
        Ok(connector)
    }

    /// Tries the addresses last known, and has the name looked up again for the next attempt.
    pub(crate) fn connect(&mut self, timeout: Duration) -> Result<TcpStream, String> {
        if let Some(resolver) = &self.resolver {
            while let Some(answer) = resolver.answers.take() {
                // A failing name server is no reason to forget a good address.
                if answer.is_ok() || !self.known.as_ref().is_ok_and(|known| !known.is_empty()) {
                    self.known = answer;
                }
            }
            resolver.asked.ring();
        }
        let addresses = self.known.as_ref().map_err(String::clone)?;
        client::connect(addresses, timeout).map_err(|error| error.to_string())
    }
}
