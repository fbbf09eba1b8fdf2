//! Holds this member's tethers: an idle connection to each of its watchers, with a thread that opens
//! it again when it closes.

use crate::runtime::net::transport::{Greeted, Transport};
use kvnode_protocol::envelope::Envelope;
use kvnode_protocol::membership::TetherOwner;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::os::socket;
use kvnode_support::thread::{self, lock};
use kvnode_values::address::Address;
use kvnode_values::text::write_line;
use std::collections::HashMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_RETRY: Nanos = 20 * MS;
const LONGEST_RETRY: Nanos = 2 * SECOND;

/// How far a tether has got.
#[derive(Default)]
enum TetherState {
    #[default]
    Connecting,
    Open(Greeted),
    Released,
}

/// What a tether's thread shares with the gossiper.
#[derive(Default)]
struct Tether {
    state: Mutex<TetherState>,
    released: Bell,
}

impl Tether {
    fn keep_open(&self, transport: &Transport, address: &Address, owner: TetherOwner) {
        let mut retry = FIRST_RETRY;
        while !matches!(*lock(&self.state), TetherState::Released) {
            let began = clock::now();
            let was_open = self.hold_once(transport, address, owner).is_ok();
            if was_open && clock::now() > began + LONGEST_RETRY {
                retry = FIRST_RETRY;
            }
            self.released.wait_until(clock::now() + retry);
            retry = (2 * retry).min(LONGEST_RETRY);
        }
    }

    /// Connects, and returns when the connection has closed.
    fn hold_once(
        &self,
        transport: &Transport,
        address: &Address,
        owner: TetherOwner,
    ) -> io::Result<()> {
        let greeted = transport.open_tether(address, owner, CONNECT_TIMEOUT);
        let mut greeted = greeted.map_err(|_| io::ErrorKind::NotConnected)?;
        let socket = greeted.stream.socket().clone();
        socket.set_read_timeout(None)?;
        // Nothing is written, so only a probe shows that a firewall has forgotten the connection.
        socket::keep_alive(&socket);
        let mut state = lock(&self.state);
        if matches!(*state, TetherState::Released) {
            return Ok(());
        }
        // Under the lock, so that no tether is known to its watcher and yet gets no goodbye. A new
        // socket has room for it.
        greeted.stream.write_all(&greeted.opening)?;
        *state = TetherState::Open(greeted);
        drop(state);
        // Nothing that the watcher says matters, so it need not be decrypted.
        let _ = io::copy(&mut &*socket, &mut io::sink());
        let _ = socket.shutdown(Shutdown::Both);
        Ok(())
    }

    /// It never waits.
    fn release(&self, goodbye: Option<Envelope>) {
        let before = std::mem::replace(&mut *lock(&self.state), TetherState::Released);
        if let TetherState::Open(Greeted { mut stream, signer, .. }) = before {
            let mut line = Vec::new();
            if let Some(goodbye) = goodbye {
                write_line(&goodbye, &mut line);
                signer.into_iter().for_each(|mut signer| signer.sign(&mut line, 0));
            }
            let sealed = stream.seal(&line).unwrap_or_default();
            let _ = socket::write_what_fits(stream.socket(), &sealed);
            let _ = stream.socket().shutdown(Shutdown::Both);
        }
        self.released.ring();
    }
}

/// The tethers that this member holds, by watcher. Dropping it closes them.
pub(super) struct HeldTethers {
    transport: Arc<Transport>,
    held: HashMap<Uid, Arc<Tether>>,
}

impl HeldTethers {
    pub(super) fn new(transport: Arc<Transport>) -> Self {
        Self { transport, held: HashMap::new() }
    }

    pub(super) fn hold(&mut self, watcher: Uid, to: Address, owner: TetherOwner) -> io::Result<()> {
        let tether = Arc::<Tether>::default();
        self.held.insert(watcher, tether.clone());
        let transport = self.transport.clone();
        thread::background("tether", move || tether.keep_open(&transport, &to, owner)).map(drop)
    }

    pub(super) fn release(&mut self, watcher: Uid, goodbye: Option<Envelope>) {
        if let Some(tether) = self.held.remove(&watcher) {
            tether.release(goodbye);
        }
    }
}

impl Drop for HeldTethers {
    fn drop(&mut self) {
        self.held.values().for_each(|tether| tether.release(None));
    }
}
