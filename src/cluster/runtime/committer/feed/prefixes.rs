//! The watched prefixes, so that a change costs nothing for the watchers that it does not concern.

use kvnode_protocol::replication::MAX_KEY_BYTES;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::{Arc, Condvar};

/// How many prefixes are remembered after their last watcher has gone.
pub(super) const KEPT_PREFIXES: usize = 4096;

/// The start of a key, in bytes, so that it can be cut anywhere.
pub(super) type Prefix = Arc<[u8]>;

/// What the feed knows of one prefix. The numbers are positions in the feed.
pub(super) struct PrefixState {
    /// No change under the prefix has been forgotten at or after this.
    pub complete_from: u64,
    /// No change under the prefix has been made at or after this.
    pub quiet_from: u64,
    pub changed: Arc<Condvar>,
    watchers: usize,
    /// Its place in `Prefixes::unwatched`.
    left_at: Option<u64>,
}

impl PrefixState {
    pub(super) fn is_watched(&self) -> bool {
        self.watchers > 0
    }
}

/// The prefixes that are watched, or lately were: a client that polls is away between two requests.
#[derive(Default)]
pub(super) struct Prefixes {
    states: BTreeMap<Prefix, PrefixState>,
    /// By order of departure.
    unwatched: BTreeMap<u64, Prefix>,
    departures: u64,
}

impl Prefixes {
    /// Counts a watcher. Of a new prefix, nothing is known but which positions the feed still has.
    pub(super) fn enter(&mut self, prefix: &str, kept: std::ops::Range<u64>) -> Prefix {
        // Anything longer than a key matches none, so the rest need not be stored.
        let prefix = Prefix::from(&prefix.as_bytes()[..prefix.len().min(MAX_KEY_BYTES + 1)]);
        let state = self.states.entry(prefix.clone()).or_insert_with(|| PrefixState {
            complete_from: kept.start,
            quiet_from: kept.end,
            changed: Arc::default(),
            watchers: 0,
            left_at: None,
        });
        state.watchers += 1;
        if let Some(left_at) = state.left_at.take() {
            self.unwatched.remove(&left_at);
        }
        prefix
    }

    pub(super) fn leave(&mut self, prefix: &Prefix) {
        let Some(state) = self.states.get_mut(prefix) else { return };
        state.watchers -= 1;
        if state.is_watched() {
            return;
        }
        self.departures += 1;
        state.left_at = Some(self.departures);
        self.unwatched.insert(self.departures, prefix.clone());
        if self.unwatched.len() > KEPT_PREFIXES
            && let Some((_, oldest)) = self.unwatched.pop_first()
        {
            self.states.remove(&oldest);
        }
    }

    /// The prefix must be between `enter` and `leave`.
    pub(super) fn state(&self, prefix: &Prefix) -> &PrefixState {
        &self.states[prefix]
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &PrefixState> {
        self.states.values()
    }

    /// Visits the prefixes of `key`, longest first, without a walk through the others.
    pub(super) fn each_of(&mut self, key: &str, mut visit: impl FnMut(&mut PrefixState)) {
        let key = key.as_bytes();
        let mut upper = Included(key);
        while let Some((nearest, state)) =
            self.states.range_mut::<[u8], _>((Unbounded, upper)).next_back()
        {
            // Whatever prefix of the key is left is also a prefix of its nearest neighbour.
            let shared = key.iter().zip(nearest.iter()).take_while(|(a, b)| a == b).count();
            upper = if shared == nearest.len() {
                visit(state);
                Excluded(&key[..shared])
            } else {
                Included(&key[..shared])
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::rng::Rng;

    #[test]
    fn a_key_visits_each_of_its_prefixes_once_and_no_other() {
        let mut rng = Rng::new(1);
        let mut word = || -> String {
            (0..rng.below(6)).map(|_| ['a', 'é', 'è'][rng.below(3) as usize]).collect()
        };
        for _ in 0..200 {
            let mut prefixes = Prefixes::default();
            let entered: Vec<_> = (0..30).map(|_| prefixes.enter(&word(), 0..0)).collect();
            let key = word();
            prefixes.each_of(&key, |state| state.quiet_from += 1);
            for prefix in &entered {
                let visits = prefixes.state(prefix).quiet_from;
                assert_eq!(
                    visits,
                    u64::from(key.as_bytes().starts_with(prefix)),
                    "{key} {prefix:?}"
                );
            }
        }
    }
}
