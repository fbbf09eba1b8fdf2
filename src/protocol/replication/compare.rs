//! Anti-entropy with nothing to do. Reports grow with the cluster, so a node at rest sends only the
//! checksum of its own. If the source's is the same, each side acts as if it had been sent in full.

use super::message::{Agreement, PullScope, ReplicaMessage, SyncPage, VectorReport};
use super::source::PageTerms;
use super::version_vector::VersionVector;
use super::{Replica, ReplicaContext};
use crate::checksum::Checksum;
use crate::uid::Uid;
use std::io;

impl Replica {
    pub(super) fn answer_compare(
        &mut self,
        context: &mut ReplicaContext,
        requester: Uid,
        call: u64,
        checksum: Checksum,
        wall_ms: u64,
    ) -> io::Result<ReplicaMessage> {
        let theirs = VectorReport { wall_ms, ..self.report(context) };
        let mut agreement = None;
        if theirs.checksum() == checksum {
            // It may still hold an update that it had no room to record, or be unfit as a source.
            let want = PullScope::Missing { covered: VersionVector::default() };
            let terms = PageTerms { updates: 1, bytes: usize::MAX, count: false };
            let answer = self.answer_pull(context, requester, call, theirs, want, terms)?;
            if let ReplicaMessage::Pulled { page: Some(page), .. } = answer
                && page.updates.is_empty()
                && self.state.vector.covers(&page.collected)
            {
                agreement = Some(Agreement { wall_ms: context.now.wall_ms, floor: page.floor });
            }
        }
        Ok(ReplicaMessage::Compared { call, agreement })
    }

    pub(super) fn take_comparison(
        &mut self,
        context: &mut ReplicaContext,
        from: Uid,
        call: u64,
        agreement: Option<Agreement>,
    ) -> io::Result<()> {
        let Some(compared) = self.requester.take_compared(from, call) else { return Ok(()) };
        let Some(Agreement { wall_ms, floor }) = agreement else {
            self.pull(context);
            return Ok(());
        };
        let page = SyncPage::empty(VersionVector::default(), floor);
        self.take_page(context, from, call, VectorReport { wall_ms, ..compared }, Some(page))
    }
}
