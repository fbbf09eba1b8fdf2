//! Anti-entropy with nothing to do. Reports grow with the cluster, so a node at rest sends only the
//! checksum of its own. If the source's is the same, each side acts as if it had been sent in full.

use super::ReplicaContext;
use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::{Agreement, PullScope, ReplicaMessage, SyncPage, VectorReport};
use super::source::PageTerms;
use super::version_vector::VersionVector;
use crate::checksum::Checksum;
use crate::uid::Uid;
use std::io;

impl AntiEntropy {
    pub(super) fn answer_compare(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        requester: Uid,
        call: u64,
        checksum: Checksum,
        wall_ms: u64,
    ) -> io::Result<ReplicaMessage> {
        let theirs = VectorReport { wall_ms, ..copy.report(context) };
        let mut agreement = None;
        if theirs.checksum() == checksum {
            // It may still hold an update that it had no room to record, or be unfit as a source.
            let want = PullScope::Missing { covered: VersionVector::default() };
            let terms = PageTerms { updates: 1, bytes: usize::MAX, count: false };
            let answer = self.answer_pull(copy, context, (requester, call), theirs, want, terms)?;
            if let ReplicaMessage::Pulled { page: Some(page), .. } = answer
                && page.updates.is_empty()
                && copy.state.vector.covers(&page.collected)
            {
                agreement = Some(Agreement { wall_ms: context.now.wall_ms, floor: page.floor });
            }
        }
        Ok(ReplicaMessage::Compared { call, agreement })
    }

    pub(super) fn take_comparison(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        from: Uid,
        call: u64,
        agreement: Option<Agreement>,
    ) -> io::Result<()> {
        let Some(compared) = self.requester.take_compared(from, call) else { return Ok(()) };
        let Some(Agreement { wall_ms, floor }) = agreement else {
            self.pull(copy, context);
            return Ok(());
        };
        let page = SyncPage::empty(VersionVector::default(), floor);
        self.take_page(copy, context, from, call, VectorReport { wall_ms, ..compared }, Some(page))
    }
}
