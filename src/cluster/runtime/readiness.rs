//! Whether the member can serve, judged from the membership and the store together.

use super::committer::StoreHandle;
use super::gossiper::MembershipHandle;
use super::storage::wait::{HUNG_AFTER, hung_disk};
use crate::os::clock::Nanos;

/// Answers from what the two threads last published, so it waits for neither.
#[derive(Clone)]
pub(crate) struct Readiness {
    membership: MembershipHandle,
    store: StoreHandle,
}

impl Readiness {
    pub(crate) fn new(membership: MembershipHandle, store: StoreHandle) -> Self {
        Self { membership, store }
    }

    /// `None` if it is ready.
    pub(crate) fn why_not_ready(&self) -> Option<String> {
        let view = self.membership.view();
        if view.retired {
            Some("this node has been retired".into())
        } else if !view.is_running() {
            Some(self.membership.failure().unwrap_or("this node has left the cluster".into()))
        } else if let Some(trouble) = self.disk_trouble() {
            Some(trouble)
        } else if view.cluster.is_none() {
            let reason = view.waiting.as_deref().unwrap_or("joining");
            Some(format!("not in a cluster yet: {reason}"))
        } else if view.founder || self.store.gauges().ready {
            None
        } else {
            Some("the first sync has not ended".into())
        }
    }

    fn disk_trouble(&self) -> Option<String> {
        let saving = self.membership.disk_wait().so_far();
        self.store.disk_trouble().or_else(|| (saving >= HUNG_AFTER).then(|| hung_disk(saving)))
    }

    /// How long the oldest unanswered request to the disk has waited.
    pub(crate) fn disk_wait(&self) -> Nanos {
        self.store.disk_wait().so_far().max(self.membership.disk_wait().so_far())
    }

    /// Whether this node's copy lacks no key that it has heard of.
    pub(crate) fn is_whole(&self) -> bool {
        let gauges = self.store.gauges();
        // A founder is ready before its first commit says so.
        if gauges.ready { gauges.whole } else { self.membership.view().founder }
    }
}
