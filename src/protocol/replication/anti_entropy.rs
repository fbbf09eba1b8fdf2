//! This node's part in making all copies the same.

use super::ReplicaConfig;
use super::catch_up::CatchUps;
use super::collect::TombstoneCollector;
use super::lag::Outstanding;
use super::link::Links;
use super::requester::SyncRequester;
use crate::uid::Uid;

/// It syncs with peers, and by their reports collects tombstones.
pub(crate) struct AntiEntropy {
    pub(super) config: ReplicaConfig,
    pub(super) requester: SyncRequester,
    pub(super) outstanding: Option<Outstanding>,
    /// The source that the latest `sync_failing` named, while that holds.
    pub(super) failing_source: Option<Uid>,
    pub(super) links: Links,
    pub(super) collector: TombstoneCollector,
    pub(super) catch_ups: CatchUps,
}

impl AntiEntropy {
    pub(super) fn new(config: ReplicaConfig) -> Self {
        Self {
            config,
            requester: Default::default(),
            outstanding: None,
            failing_source: None,
            links: Default::default(),
            collector: Default::default(),
            catch_ups: Default::default(),
        }
    }
}
