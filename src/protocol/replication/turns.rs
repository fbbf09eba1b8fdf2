//! Whose turn it is to be the source of a sync.

use crate::membership::{Status, View};
use crate::uid::Uid;
use kvnode_values::rng::Rng;
use kvnode_values::time::{Nanos, SECOND};
use std::collections::BTreeMap;

/// How long a slow source misses its turns.
const REST: Nanos = 15 * SECOND;

/// Takes sources in turn, so that every member's report comes round. A node syncs with one at a
/// time, so a slow one, which would hold up the syncs with all others, gets fewer turns.
#[derive(Default)]
pub(crate) struct SourceTurns {
    last: Option<Uid>,
    /// The sources that were slow in their latest sync, and when each one's rest ends.
    slow: BTreeMap<Uid, Nanos>,
}

fn alive(view: &View) -> impl Iterator<Item = Uid> {
    view.peers.iter().filter(|peer| peer.status == Status::Alive).map(|peer| peer.uid)
}

impl SourceTurns {
    /// A resting source is taken only if there is no other, or if `anyone` will do.
    pub(crate) fn next(
        &mut self,
        view: &View,
        now: Nanos,
        anyone: bool,
        rng: &mut Rng,
    ) -> Option<Uid> {
        let anyone = anyone || !self.has_rested_source(view, now);
        let sources: Vec<_> = alive(view).filter(|&uid| anyone || !self.rests(uid, now)).collect();
        let first = sources.first()?;
        let last = self.last.unwrap_or_else(|| Uid::drawn(rng));
        self.last = Some(*sources.iter().find(|&&uid| uid > last).unwrap_or(first));
        self.last
    }

    pub(crate) fn has_rested_source(&self, view: &View, now: Nanos) -> bool {
        alive(view).any(|uid| !self.rests(uid, now))
    }

    fn rests(&self, source: Uid, now: Nanos) -> bool {
        self.slow.get(&source).is_some_and(|&until| now < until)
    }

    pub(crate) fn was_slow(&mut self, source: Uid, now: Nanos) {
        self.slow.insert(source, now + REST);
    }

    pub(crate) fn was_quick(&mut self, source: Uid) {
        self.slow.remove(&source);
    }
}
