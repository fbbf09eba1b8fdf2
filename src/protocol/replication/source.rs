//! Anti-entropy, the sending side. A source keeps no session for a requester, so either may die.

use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::{PullScope, ReplicaMessage, SyncPage, VectorReport};
use super::rows::{self, Row};
use super::version::Update;
use super::version_vector::VersionVector;
use super::{MESSAGE_BYTES, ReplicaContext, Skipped};
use crate::uid::Uid;
use std::io;

/// Rows passed over for one page, so that a page of skipped keys takes bounded time too.
const MAX_SKIPPED: usize = 20_000;
/// Updates counted for one page. Writes wait meanwhile.
const MAX_COUNTED: u64 = 1_000_000;

/// What a requester asks of one page.
pub(super) struct PageTerms {
    pub updates: usize,
    pub bytes: usize,
    /// Whether to count what is still to come.
    pub count: bool,
}

/// Fills a page up to its limits on updates and bytes.
struct PageBuilder {
    page: SyncPage,
    bytes: usize,
    max_updates: usize,
    max_bytes: usize,
}

impl PageBuilder {
    /// False if there is no room, which also flags the page as not the last. The first update
    /// always fits.
    fn add(&mut self, update: Update) -> bool {
        let taken = self.page.updates.len();
        self.page.complete &= taken == 0
            || (taken < self.max_updates && self.bytes + update.bytes() <= self.max_bytes);
        if self.page.complete {
            self.bytes += update.bytes();
            self.page.updates.push(update);
        }
        self.page.complete
    }
}

impl AntiEntropy {
    pub(super) fn answer_pull(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        (requester, call): (Uid, u64),
        report: VectorReport,
        want: PullScope,
        terms: PageTerms,
    ) -> io::Result<ReplicaMessage> {
        let state = &copy.state;
        // A node that skipped old keys may pass on only what came after them.
        let can_supply = |skipped: &Skipped| {
            matches!(want, PullScope::Missing { .. }) && report.vector.covers(&skipped.vector)
        };
        // A handover has the link to itself.
        let able = !copy.is_handing_over
            && state.ready
            && state.pass.is_none()
            && state.skipped.as_ref().is_none_or(can_supply);
        let page = SyncPage::empty(state.collected.clone(), state.floor);
        let max_bytes = terms.bytes.min(MESSAGE_BYTES);
        let mut builder = PageBuilder { page, bytes: 0, max_updates: terms.updates, max_bytes };
        match want {
            _ if !able => {}
            PullScope::Rows { after, oldest_ms } => {
                builder.page.total = Some(state.keys + state.tombstones);
                fill_with_rows(context, &mut builder, after, oldest_ms)?
            }
            PullScope::Missing { mut covered } => {
                covered.unite(&report.vector);
                self.fill_with_missing(copy, context, &mut builder, &covered)?;
                if terms.count && !builder.page.complete {
                    covered.unite(&builder.page.covered);
                    builder.page.remaining = Some(self.count_missing(copy, context, &covered)?);
                }
            }
        }
        self.take_report(copy, context, requester, report);
        Ok(ReplicaMessage::Pulled {
            call,
            report: copy.report(context),
            page: able.then_some(builder.page),
        })
    }

    fn count_missing(
        &self,
        copy: &LocalCopy,
        context: &ReplicaContext,
        has: &VersionVector,
    ) -> io::Result<u64> {
        let mut count = 0;
        for origin in copy.state.vector.origins() {
            for gap in has.gaps(origin) {
                count += rows::count_from_origin(context.disk, origin, gap, MAX_COUNTED - count)?;
            }
        }
        Ok(count)
    }

    fn fill_with_missing(
        &self,
        copy: &LocalCopy,
        context: &ReplicaContext,
        builder: &mut PageBuilder,
        has: &VersionVector,
    ) -> io::Result<()> {
        let vector = &copy.state.vector;
        for (origin, gap) in vector
            .origins()
            .flat_map(|origin| has.gaps(origin).into_iter().map(move |gap| (origin, gap)))
        {
            if builder.page.complete {
                rows::from_origin(context.disk, origin, gap, |update| builder.add(update))?;
            }
        }
        let SyncPage { updates, covered, .. } = &mut builder.page;
        if let Some(last) = updates.last() {
            *covered = vector.through(last.version.dot);
            for dot in
                updates.iter().map(|update| update.version.dot).filter(|&dot| !vector.contains(dot))
            {
                covered.add(dot.origin, (dot.seq, dot.seq));
            }
        }
        Ok(())
    }
}

fn fill_with_rows(
    context: &ReplicaContext,
    builder: &mut PageBuilder,
    after: Option<Row>,
    oldest_ms: u64,
) -> io::Result<()> {
    let mut skipped = 0;
    rows::in_key_order(context.disk, after.as_ref(), |update| {
        let row = Row::of(&update);
        let old = update.version.value().is_some() && update.version.time.ms < oldest_ms;
        skipped += usize::from(old);
        builder.page.complete &= skipped <= MAX_SKIPPED;
        let taken = builder.page.complete && (old || builder.add(update));
        if taken {
            builder.page.through = Some(row);
            builder.page.left_out |= old;
        }
        taken
    })
}
