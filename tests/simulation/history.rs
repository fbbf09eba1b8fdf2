//! An outside record of what each node has held, against which the store's promises are checked.
//! It orders versions by itself, and it never forgets a delete.

use kvnode::internal::cluster::protocol::replication::{Content, Time, Update};
use kvnode::internal::cluster::protocol::uid::Uid;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// What orders versions here: the time, and then a delete over a put.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Precedence {
    time: Time,
    is_delete: bool,
}

fn precedence(update: &Update) -> Precedence {
    Precedence { time: update.version.time, is_delete: update.version.content == Content::Delete }
}

/// The latest version that each node has held of each key, and the latest delete of each key.
#[derive(Default)]
pub(crate) struct History {
    seen: BTreeMap<(Uid, Arc<str>), Precedence>,
    deletes: BTreeMap<Arc<str>, Time>,
    pub acknowledged: u64,
}

impl History {
    /// A node has committed a new current version.
    pub(crate) fn held(&mut self, node: Uid, update: &Update, ready: bool) {
        let seen = self.seen.entry((node, update.key.clone())).or_default();
        assert!(
            !ready || precedence(update) >= *seen,
            "{node:?} went back from {seen:?} to {update:?}"
        );
        *seen = precedence(update).max(*seen);
        if update.version.content == Content::Delete {
            let latest = self.deletes.entry(update.key.clone()).or_default();
            *latest = update.version.time.max(*latest);
        }
    }

    /// The node has been restored from a backup.
    pub(crate) fn forget(&mut self, node: Uid) {
        self.seen.retain(|(holder, _), _| *holder != node);
    }

    pub(crate) fn latest_seen(&self, node: Uid, key: &Arc<str>) -> Time {
        self.seen.get(&(node, key.clone())).map(|seen| seen.time).unwrap_or_default()
    }

    /// Whatever a surviving node ever held, every acknowledged write among it, is in the final
    /// contents or has lost to something later.
    pub(crate) fn check_nothing_lost(&self, survivors: &BTreeSet<Uid>, contents: &[Update]) {
        for ((node, key), seen) in
            self.seen.iter().filter(|((node, _), _)| survivors.contains(node))
        {
            match contents
                .iter()
                .find(|update| update.key == *key && update.version.value().is_some())
            {
                Some(last) => {
                    assert!(
                        precedence(last) >= *seen,
                        "{node:?} held {seen:?}, yet {last:?} remains"
                    )
                }
                None => assert!(
                    self.deletes.get(key) >= Some(&seen.time),
                    "{key} is gone, yet {node:?} held {seen:?}"
                ),
            }
        }
    }
}
