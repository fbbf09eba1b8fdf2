//! The peer's addresses, kept up to date without ever making the reader wait on DNS.

use crate::wire::client;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, SECOND};
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::thread;
use kvnode_values::address::Address;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

/// The addresses that the peer's name last had.
pub(crate) struct PeerAddresses {
    /// The one that last took a connection.
    preferred: Option<SocketAddr>,
    known: Result<Vec<SocketAddr>, String>,
    resolver: Option<Arc<Resolver>>,
}

/// The link to the thread that looks the name up.
struct Resolver {
    asked: Bell,
    answers: Mailbox<Result<Vec<SocketAddr>, String>>,
}

impl PeerAddresses {
    /// Without `first` addresses, a name's first lookup happens here, before the clock starts to run
    /// against the peer.
    pub(crate) fn new(address: &Address, first: Option<Vec<SocketAddr>>) -> io::Result<Self> {
        if let Some(literal) = address.literal() {
            return Ok(Self { preferred: None, known: Ok(vec![literal]), resolver: None });
        }
        let address = address.clone();
        let look_up =
            move || client::resolve(&address).map_err(|e| format!("cannot resolve {address}: {e}"));
        let resolver = Arc::new(Resolver { asked: Bell::new(), answers: Mailbox::new(4) });
        let known = first.map_or_else(&look_up, Ok);
        let addresses = Self { preferred: None, known, resolver: Some(resolver.clone()) };
        thread::background("resolver", move || {
            while Arc::strong_count(&resolver) > 1 {
                if resolver.asked.wait_until(clock::now() + SECOND) {
                    resolver.answers.put(look_up(), 0);
                    // The reader retries far more often than a name changes.
                    std::thread::sleep(Duration::from_millis(250));
                }
            }
        })?;
        Ok(addresses)
    }

    /// Those last known, in the order to try them. The name is looked up again for the next call.
    pub(crate) fn current(&mut self) -> &[SocketAddr] {
        if let Some(resolver) = &self.resolver {
            while let Some(answer) = resolver.answers.take() {
                // A failing name server is no reason to forget a good address.
                if answer.is_ok() || !self.known.as_ref().is_ok_and(|known| !known.is_empty()) {
                    self.known = answer;
                }
            }
            resolver.asked.ring();
        }
        let Ok(known) = &mut self.known else { return &[] };
        known.sort_by_key(|&address| Some(address) != self.preferred);
        known
    }

    /// Puts this connection's address first from now on.
    pub(crate) fn prefer(&mut self, connected: &TcpStream) {
        self.preferred = connected.peer_addr().ok().or(self.preferred);
    }

    /// Why an attempt failed: the lookup's error, if it left no address to try.
    pub(crate) fn explain(&self, error: io::Error) -> io::Error {
        self.known.as_ref().err().map_or(error, |lookup| io::Error::other(lookup.clone()))
    }
}
