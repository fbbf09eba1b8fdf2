//! Whether the member can serve, judged from the membership and the store together.

use super::committer::StoreHandle;
use super::gossiper::MembershipHandle;
use super::net::transport::Transport;
use super::storage::{HUNG_AFTER, hung_disk};
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::{Reach, Status, View};
use kvnode_support::os::clock::Nanos;
use std::sync::Arc;

/// Answers from what the two threads last published, so it waits for neither.
#[derive(Clone)]
pub(crate) struct Readiness {
    membership: MembershipHandle,
    store: StoreHandle,
    transport: Arc<Transport>,
}

impl Readiness {
    pub(crate) fn new(
        membership: MembershipHandle,
        store: StoreHandle,
        transport: Arc<Transport>,
    ) -> Self {
        Self { membership, store, transport }
    }

    /// `None` if it is ready.
    pub(crate) fn why_not_ready(&self) -> Option<String> {
        let view = self.membership.view();
        if view.retired {
            Some("this node has been retired".into())
        } else if !view.running {
            Some(self.membership.failure().unwrap_or("this node has left the cluster".into()))
        } else if view.stopping {
            Some("this node is stopping".into())
        } else if let Some(trouble) = self.disk_trouble() {
            Some(trouble)
        } else if view.cluster.is_none() {
            let reason = view.waiting.as_deref().unwrap_or("joining");
            Some(format!("not in a cluster yet: {reason}"))
        } else if let Some(why) = self.refused_by_peers(&view) {
            Some(why)
        } else if let Some(why) = view.disputed.as_ref().or(view.unreachable.as_ref()) {
            Some(why.clone())
        } else if view.reach.is_isolated() {
            let Reach { heard, members } = view.reach;
            Some(format!(
                "isolated: this node hears {heard} of {members} members. If the others are gone for \
                 good, retire them"
            ))
        } else if view.founder || self.store.gauges().ready {
            None
        } else {
            Some("the first sync has not ended".into())
        }
    }

    /// Fails if this node's copy of the store may not be the one that its clients mean.
    pub(crate) fn require_right_cluster(&self) -> Result<(), StoreError> {
        self.membership.view().disputed.clone().map(StoreError::Unavailable).map_or(Ok(()), Err)
    }

    /// Also fails if it has no copy yet, or one that is no longer kept up.
    pub(crate) fn require_copy(&self) -> Result<(), StoreError> {
        let view = self.membership.view();
        let has_copy = view.cluster.is_some() && (view.founder || self.store.gauges().ready);
        if has_copy && view.running {
            return self.require_right_cluster();
        }
        Err(StoreError::Unavailable(self.why_not_ready().unwrap_or("try again".into())))
    }

    /// Refusal is mutual, so a member with good credentials meets it too. The side that is
    /// outnumbered is the one that is not ready.
    fn refused_by_peers(&self, view: &View) -> Option<String> {
        let distrust = self.transport.distrust();
        let peers = view.peers.iter().filter(|peer| peer.status != Status::Retired);
        let (refusing, rest): (Vec<_>, Vec<_>) =
            peers.partition(|peer| distrust.contains_key(&peer.address));
        let is_outnumbered =
            refusing.len() > rest.iter().filter(|peer| peer.status.is_live()).count();
        let first = &refusing.first().filter(|_| is_outnumbered)?.address;
        Some(format!("its peers refuse it; {first}: {}", distrust[first]))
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
