//! How far behind its peers a node is, for the metrics and for those who list its keys.

use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::SyncPage;
use super::version_vector::VersionVector;
use super::{ReplicaContext, ReplicaCounters, ReplicaOutput};
use crate::membership::{Status, View};
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::time::{Nanos, SECOND};

/// A source reads an index entry for each update that it counts. Up to this many, it is asked to
/// with every page; above it, the requester counts down by itself.
const CHEAP_TO_COUNT: u64 = 20_000;
/// Added to two intervals, before a node that ends no sync counts as out of step.
const SYNC_SLACK: Nanos = 10 * SECOND;

/// A rumour that takes longer than this is lost.
const RUMOUR_SLACK: Nanos = SECOND;

/// What a source still had to send, when its latest page came.
pub(crate) struct Outstanding {
    source: Uid,
    vector: VersionVector,
}

fn is_alone(view: &View) -> bool {
    view.cluster.is_some()
        && !view.retired
        && view.peers.iter().all(|peer| peer.status == Status::Retired)
}

impl ReplicaCounters {
    /// The time since the node last matched a peer in full, or else since it `started`. If it has been
    /// behind one peer for longer, that time.
    pub fn lag(&self, view: &View, started: Nanos, now: Nanos) -> Nanos {
        let since = self.last_sync.unwrap_or(started).min(self.behind_since.unwrap_or(now));
        if is_alone(view) { 0 } else { now.saturating_sub(since) }
    }

    /// False if another member may hold writes that this node has had no chance to fetch.
    pub fn is_synced(&self, view: &View, now: Nanos) -> bool {
        let in_touch = view.peers.iter().all(|peer| peer.status != Status::Dead);
        is_alone(view) || (in_touch && !view.retired && now < self.synced_until)
    }
}

impl AntiEntropy {
    pub(super) fn wants_count(&self, copy: &LocalCopy, source: Uid) -> bool {
        copy.counters.lag_updates <= CHEAP_TO_COUNT
            || self.outstanding.as_ref().is_none_or(|outstanding| outstanding.source != source)
    }

    /// Call it once the page has been merged. `vector` is the source's.
    pub(super) fn count_lag(
        &mut self,
        copy: &mut LocalCopy,
        source: Uid,
        vector: &VersionVector,
        page: &SyncPage,
    ) {
        let held = copy.state.keys + copy.state.tombstones;
        let counted = page.remaining.or(page.total.map(|total| total.saturating_sub(held)));
        let counted_down = copy.counters.lag_updates.saturating_sub(page.updates.len() as u64);
        if page.complete {
            // This source may itself lack what another one has shown.
            self.outstanding.take_if(|outstanding| {
                outstanding.source == source || copy.state.vector.covers(&outstanding.vector)
            });
        } else {
            self.outstanding = Some(Outstanding { source, vector: vector.clone() });
        }
        let lag = counted.filter(|_| !page.complete).unwrap_or(counted_down);
        copy.counters.lag_updates = if self.outstanding.is_some() { lag.max(1) } else { 0 };
    }

    /// Brings up to date the figures that depend on who the members are.
    pub(super) fn review_lag(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let view = context.view;
        if self.outstanding.take_if(|outstanding| view.is_retired(outstanding.source)).is_some() {
            copy.counters.lag_updates = 0;
        }
        if is_alone(view) {
            copy.counters.last_sync = Some(context.now.mono);
        }
        let mut others =
            view.peers.iter().filter(|it| !it.is_gone_for_good && !it.has_left_cleanly);
        let caught_up = self.outstanding.is_none()
            && copy.counters.behind_since.is_none()
            && others.all(|peer| self.collector.has_matched(peer.uid));
        let lasts = 2 * self.config.sync_interval + SYNC_SLACK;
        copy.counters.synced_until =
            copy.counters.last_sync.filter(|_| caught_up).map_or(0, |at| at + lasts);
    }

    /// Looks for a live peer whose writes do not arrive, as when a path drops only large packets.
    pub(super) fn review_sources(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let (view, now) = (context.view, context.now.mono);
        let live = || view.peers.iter().filter(|peer| peer.status.is_live()).map(|peer| peer.uid);
        let silent = live().filter_map(|uid| Some((self.requester.silent_since(uid)?, uid))).min();
        let ahead = live().filter_map(|uid| self.collector.behind_since(uid, &copy.state.vector));
        let since = ahead.chain(silent.map(|(since, _)| since)).min();
        copy.counters.behind_since = since.filter(|&since| now > since + RUMOUR_SLACK);
        let failing = silent.filter(|&(since, _)| now > since + SYNC_SLACK).map(|(_, uid)| uid);
        if let (None, Some(uid)) = (std::mem::replace(&mut self.failing_source, failing), failing) {
            let text = format!(
                "{} is alive, but syncs with it get no answer, so this node may lack its writes. \
                 Check its disk, and that the path passes large packets (MTU)",
                view.names([uid])
            );
            copy.out.push(ReplicaOutput::Note(Note::warning("sync_failing", text)));
        }
    }
}
