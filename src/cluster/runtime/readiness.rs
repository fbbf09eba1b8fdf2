//! Whether the member can serve, judged from the membership and the store together.

use super::committer::StoreHandle;
use super::gossiper::MembershipHandle;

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
        } else if view.cluster.is_none() {
            let reason = view.waiting.as_deref().unwrap_or("joining");
            Some(format!("not in a cluster yet: {reason}"))
        } else if view.founder || self.store.gauges().ready {
            None
        } else {
            Some("the first sync has not ended".into())
        }
    }

    /// Whether this node's copy lacks no key that it has heard of.
    pub(crate) fn is_whole(&self) -> bool {
        let gauges = self.store.gauges();
        // A founder is ready before its first commit says so.
        if gauges.ready { gauges.whole } else { self.membership.view().founder }
    }
}
