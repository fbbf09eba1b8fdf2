//! The pair's in-memory map.

use kvnode_support::thread::lock;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

const SHARDS: usize = 32;
/// Roughly what the map and the allocator add to each entry, so that tiny entries count too.
const ENTRY_OVERHEAD: usize = 96;

/// The keys of one hash range, under a lock of their own.
type Shard = Mutex<HashMap<Box<str>, Arc<str>>>;

/// A map of strings, up to a size in bytes.
pub(crate) struct Store {
    shards: [Shard; SHARDS],
    hasher: RandomState,
    bytes: AtomicUsize,
    max_bytes: usize,
}

impl Store {
    pub(crate) fn new(max_bytes: usize) -> Self {
        Self { shards: Default::default(), hasher: RandomState::new(), bytes: 0.into(), max_bytes }
    }

    fn shard(&self, key: &str) -> &Shard {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }

    pub(crate) fn get(&self, key: &str) -> Option<Arc<str>> {
        lock(self.shard(key)).get(key).cloned()
    }

    /// False, with nothing changed, if the map would grow past its limit.
    pub(crate) fn set(&self, key: &str, value: &str) -> bool {
        let cost = |value: &str| key.len() + value.len() + ENTRY_OVERHEAD;
        let mut shard = lock(self.shard(key));
        let stored = shard.get_mut(key);
        let freed = stored.as_ref().map_or(0, |old| cost(old));
        let new_total =
            |used| Some(used - freed + cost(value)).filter(|&sum| sum <= self.max_bytes);
        if self.bytes.fetch_update(Relaxed, Relaxed, new_total).is_err() {
            return false;
        }
        match stored {
            Some(old) => *old = value.into(),
            None => drop(shard.insert(key.into(), value.into())),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_refuses_growth_but_takes_a_smaller_value() {
        let store = Store::new(2 * ENTRY_OVERHEAD + 20);
        assert!(store.set("a", &"x".repeat(19)));
        assert!(!store.set("b", ""));
        assert!(store.set("a", "y") && store.set("b", ""));
        assert!(!store.set("a", &"z".repeat(19)));
        assert_eq!(store.get("a").as_deref(), Some("y"));
    }
}
