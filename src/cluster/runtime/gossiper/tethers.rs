//! Holds this member's tethers: an idle connection to each of its watchers, with a thread that opens
//! it again when it closes.

use crate::base::thread::{self, lock};
use crate::cluster::protocol::envelope::Envelope;
use crate::cluster::protocol::uid::Uid;
use crate::os::bell::Bell;
use crate::os::clock::{self, MS, Nanos, SECOND};
use crate::os::socket;
use crate::wire::client::Address;
use crate::wire::message::write_line;
use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{Shutdown, TcpStream};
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
    Open(Arc<TcpStream>),
    Released,
}

/// What a tether's thread shares with the gossiper.
#[derive(Default)]
struct Tether {
    state: Mutex<TetherState>,
    released: Bell,
}

impl Tether {
    fn keep_open(&self, address: &Address, greeting: &[u8]) {
        let mut retry = FIRST_RETRY;
        while !matches!(*lock(&self.state), TetherState::Released) {
            let began = clock::now();
            let was_open = self.hold_once(address, greeting).is_ok();
            if was_open && clock::now() > began + LONGEST_RETRY {
                retry = FIRST_RETRY;
            }
            self.released.wait_until(clock::now() + retry);
            retry = (2 * retry).min(LONGEST_RETRY);
        }
    }

    /// Connects, and returns when the connection has closed.
    fn hold_once(&self, address: &Address, greeting: &[u8]) -> io::Result<()> {
        let stream = Arc::new(address.connect(CONNECT_TIMEOUT)?);
        stream.set_read_timeout(None)?;
        // Nothing is written, so only a probe shows that a firewall has forgotten the connection.
        socket::keep_alive(&stream);
        let mut state = lock(&self.state);
        if matches!(*state, TetherState::Released) {
            return Ok(());
        }
        // Under the lock, so that no tether is known to its watcher and yet gets no goodbye. A new
        // socket has room for it.
        (&*stream).write_all(greeting)?;
        *state = TetherState::Open(stream.clone());
        drop(state);
        let _ = io::copy(&mut &*stream, &mut io::sink());
        let _ = stream.shutdown(Shutdown::Both);
        Ok(())
    }

    /// It never waits.
    fn release(&self, last_words: &[u8]) {
        let before = std::mem::replace(&mut *lock(&self.state), TetherState::Released);
        if let TetherState::Open(stream) = before {
            let _ = socket::write_what_fits(&stream, last_words);
            let _ = stream.shutdown(Shutdown::Both);
        }
        self.released.ring();
    }
}

/// The tethers that this member holds, by watcher. Dropping it closes them.
#[derive(Default)]
pub(super) struct HeldTethers(HashMap<Uid, Arc<Tether>>);

impl HeldTethers {
    pub(super) fn hold(&mut self, watcher: Uid, to: Address, greeting: Vec<u8>) -> io::Result<()> {
        let tether = Arc::<Tether>::default();
        self.0.insert(watcher, tether.clone());
        thread::background("tether", move || tether.keep_open(&to, &greeting)).map(drop)
    }

    pub(super) fn release(&mut self, watcher: Uid, goodbye: Option<Envelope>) {
        let mut line = Vec::new();
        goodbye.inspect(|goodbye| write_line(goodbye, &mut line));
        if let Some(tether) = self.0.remove(&watcher) {
            tether.release(&line);
        }
    }
}

impl Drop for HeldTethers {
    fn drop(&mut self) {
        self.0.values().for_each(|tether| tether.release(&[]));
    }
}
