//! Who may hold a connection. Clients and peers have separate allowances, so that a flood of one
//! cannot lock the other out.

use crate::base::thread::lock;
use std::collections::BTreeMap;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// Takes as long whichever byte differs.
pub fn same_token(expected: &str, given: &str) -> bool {
    let given_bytes = given.bytes().chain(std::iter::repeat(0));
    let differences = expected
        .bytes()
        .zip(given_bytes)
        .fold(0, |so_far, (a, b)| std::hint::black_box(so_far | (a ^ b)));
    (differences == 0) & (expected.len() == given.len())
}

pub struct ConnectionLimit {
    pub limit: usize,
    used: AtomicUsize,
}

pub struct Permit<'a>(&'a ConnectionLimit);

impl ConnectionLimit {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: 0.into() }
    }

    pub fn take(&self) -> Option<Permit<'_>> {
        self.used
            .fetch_update(SeqCst, SeqCst, |used| (used < self.limit).then_some(used + 1))
            .ok()
            .map(|_| Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, SeqCst);
    }
}

/// Connections that have not yet shown what they are. When it is full the oldest is closed: a peer
/// greets at once, so it is never the oldest for long.
pub struct PendingConnections {
    pub limit: usize,
    arrivals: AtomicU64,
    waiting: Mutex<BTreeMap<u64, Arc<TcpStream>>>,
}

pub struct PendingGuard<'a>(&'a PendingConnections, u64);

impl PendingConnections {
    pub fn new(limit: usize) -> Self {
        Self { limit, arrivals: 0.into(), waiting: Mutex::default() }
    }

    pub fn enter(&self, stream: &Arc<TcpStream>) -> PendingGuard<'_> {
        let (number, mut waiting) = (self.arrivals.fetch_add(1, SeqCst), lock(&self.waiting));
        waiting.insert(number, stream.clone());
        if let Some((_, oldest)) =
            (waiting.len() > self.limit).then(|| waiting.pop_first()).flatten()
        {
            drop(waiting);
            let _ = oldest.shutdown(Shutdown::Both);
        }
        PendingGuard(self, number)
    }
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        lock(&self.0.waiting).remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_whole_token_matches() {
        assert!(super::same_token("secret", "secret"));
        for wrong in ["", "secre", "secret\0", "secrets", "Secret"] {
            assert!(!super::same_token("secret", wrong), "{wrong:?}");
        }
    }
}
