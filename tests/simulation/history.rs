//! An outside record of what each node has held, against which the store's promises are checked.
//! It orders versions by itself, and it never forgets a delete.

use kvnode_protocol::replication::{Content, Time, Update};
use kvnode_protocol::uid::Uid;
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
    restored: BTreeSet<Uid>,
    /// Writes that a restored node made after a delete which its backup lacks, and stamped before it
    /// because its clock is slow. They are new writes, and not deleted values that return.
    backdated: BTreeSet<Uid>,
    made: BTreeSet<Uid>,
    pub acknowledged: u64,
}

impl History {
    /// A node has committed a new current version.
    pub(crate) fn held(&mut self, node: Uid, update: &Update, ready: bool) {
        let (uuid, time) = (update.version.uuid, update.version.time);
        let is_before_delete = self.deletes.get(&update.key).is_some_and(|&delete| time <= delete);
        if self.made.insert(uuid) && self.restored.contains(&node) && is_before_delete {
            self.backdated.insert(uuid);
        }
        let seen = self.seen.entry((node, update.key.clone())).or_default();
        assert!(
            !ready || precedence(update) >= *seen || self.backdated.contains(&uuid),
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
        self.restored.insert(node);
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
