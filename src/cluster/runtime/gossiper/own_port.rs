//! Tells a refusal by one member from a proxy that has stopped in front of all.

use crate::os::clock::{self, Nanos, SECOND};
use crate::pair::PeerAddresses;
use crate::wire::client::{self, Address};
use std::io;
use std::time::Duration;

/// Other verdicts wait meanwhile, so it is short, and a failure is not tried again at once.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(200);
const FAILURE_STANDS_FOR: Nanos = SECOND;

/// The address that this member advertises.
pub(super) struct OwnPort {
    /// Looked up in the background, since verdicts must not wait on DNS.
    addresses: PeerAddresses,
    closed_until: Nanos,
}

impl OwnPort {
    pub(super) fn new(address: &Address) -> io::Result<Self> {
        let mut addresses = PeerAddresses::new(address, false)?;
        // This starts the first lookup, for which the member's start need not wait.
        addresses.current();
        Ok(Self { addresses, closed_until: 0 })
    }

    /// Whether it takes a new connection now. A proxy may have dropped the tethers some time before
    /// it stopped listening, so that it could be called then proves nothing.
    pub(super) fn is_open(&mut self) -> bool {
        if clock::now() < self.closed_until {
            return false;
        }
        let is_open = client::connect(self.addresses.current(), CONNECT_TIMEOUT).is_ok();
        if !is_open {
            self.closed_until = clock::now() + FAILURE_STANDS_FOR;
        }
        is_open
    }
}
