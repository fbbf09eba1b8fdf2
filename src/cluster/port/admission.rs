//! Who may hold a connection. Clients, streams of events, peers and watchers have separate limits,
//! so that a flood of one cannot lock the others out.

use kvnode_detector::wire::slots::Slots;
use kvnode_support::os::thread_limit::threads_for_connections;
use kvnode_support::os::{clock, process};
use kvnode_support::thread::lock;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

const MAX_PEER_CONNECTIONS: usize = 2048;
const MAX_WATCHER_CONNECTIONS: usize = 512;
const MAX_PENDING_CONNECTIONS: usize = 1024;

/// Counts connections. Each is pending until it has shown whether it is a client or a peer.
pub(crate) struct Admission {
    clients: ConnectionLimit,
    streams: ConnectionLimit,
    peers: ConnectionLimit,
    watchers: ConnectionLimit,
    max_pending: usize,
    arrivals: AtomicU64,
    pending: Mutex<Slots<Arc<TcpStream>>>,
}

impl Admission {
    pub(crate) fn new(max_clients: usize) -> Self {
        // With few descriptors or threads, each kind still gets its share.
        let eighth =
            (process::descriptor_limit() as usize).min(threads_for_connections()).div_ceil(8);
        Self {
            clients: ConnectionLimit::new(max_clients.min(4 * eighth)),
            streams: ConnectionLimit::new(max_clients.min(eighth)),
            peers: ConnectionLimit::new(MAX_PEER_CONNECTIONS),
            watchers: ConnectionLimit::new(MAX_WATCHER_CONNECTIONS.min(eighth)),
            max_pending: MAX_PENDING_CONNECTIONS.min(eighth),
            arrivals: 0.into(),
            pending: Mutex::default(),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        let limits = [&self.clients, &self.streams, &self.peers, &self.watchers];
        2 * self.max_pending + limits.iter().map(|kind| kind.limit).sum::<usize>()
    }

    /// Counts a new connection as pending. If there are too many, the oldest is closed: a peer
    /// greets at once, so it is never the oldest for long.
    pub(crate) fn enter(&self, stream: &Arc<TcpStream>) -> PendingGuard<'_> {
        let arrival = self.arrivals.fetch_add(1, SeqCst);
        let mut pending = lock(&self.pending);
        let now = clock::now();
        pending.add(arrival, stream.clone(), now);
        if pending.count() > self.max_pending
            && let Some(oldest) = pending.revoke_idlest(now)
        {
            drop(pending);
            let _ = oldest.stream.shutdown(Shutdown::Both);
        }
        PendingGuard { admission: self, arrival }
    }

    pub(crate) fn admit_client(&self) -> Result<Permit<'_>, String> {
        self.clients.take("clients")
    }

    pub(crate) fn admit_stream(&self) -> Result<Permit<'_>, String> {
        self.streams.take("streams of events")
    }

    pub(crate) fn admit_peer(&self) -> Result<Permit<'_>, String> {
        self.peers.take("peers")
    }

    pub(crate) fn admit_watcher(&self) -> Result<Permit<'_>, String> {
        self.watchers.take("watchers")
    }
}

/// Counts a connection as pending until it is dropped.
pub(crate) struct PendingGuard<'a> {
    admission: &'a Admission,
    arrival: u64,
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        lock(&self.admission.pending).remove(self.arrival);
    }
}

/// A semaphore that never waits.
struct ConnectionLimit {
    limit: usize,
    used: AtomicUsize,
}

impl ConnectionLimit {
    fn new(limit: usize) -> Self {
        Self { limit, used: 0.into() }
    }

    fn take(&self, kind: &str) -> Result<Permit<'_>, String> {
        let one_more = |used| (used < self.limit).then_some(used + 1);
        self.used
            .fetch_update(SeqCst, SeqCst, one_more)
            .map(|_| Permit(self))
            .map_err(|_| format!("too many {kind} (limit {})", self.limit))
    }
}

/// One slot under a limit, given back when it is dropped.
pub(crate) struct Permit<'a>(&'a ConnectionLimit);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, SeqCst);
    }
}
