//! A pass over all of a source's rows: a new node's first sync, or a repair.

use super::copy::LocalCopy;
use super::message::{PullScope, SyncPage};
use super::rows::{self, Row};
use super::version::{Content, Update};
use super::version_vector::VersionVector;
use super::{ReplicaContext, ReplicaOutput, Skipped};
use crate::note::Note;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;

/// A pass in key order. It is on disk, so it resumes after a crash and with another source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FullPass {
    after: Option<Row>,
    /// What the sources of all pages so far had in common.
    common: Option<VersionVector>,
    /// What any of them had.
    any: VersionVector,
    oldest_ms: u64,
    left_out: bool,
}

impl FullPass {
    /// Values older than `oldest_ms` may be left out.
    pub(super) fn new(oldest_ms: u64) -> Self {
        Self { oldest_ms, ..Default::default() }
    }

    pub(super) fn next_page(&self) -> PullScope {
        PullScope::Rows { after: self.after.clone(), oldest_ms: self.oldest_ms }
    }
}

impl LocalCopy {
    pub(super) fn take_rows(
        &mut self,
        context: &mut ReplicaContext,
        mut pass: FullPass,
        vector: &VersionVector,
        page: &SyncPage,
    ) -> io::Result<()> {
        let mut known = pass.common.clone().unwrap_or_else(|| vector.clone());
        known.unite(&self.state.vector);
        if !known.covers(&page.collected) {
            // Rows already copied may have been deleted since, by a tombstone now collected.
            self.state.pass = Some(FullPass::new(pass.oldest_ms));
            return Ok(());
        }
        self.drop_forgotten(context, &pass, vector, page)?;
        for update in &page.updates {
            if !self.state.vector.contains(update.version.dot) {
                self.merge(context, update)?;
            }
        }
        let common =
            pass.common.take().map_or(vector.clone(), |common| common.intersection(vector));
        pass.any.unite(vector);
        pass.left_out |= page.left_out;
        self.state.collected.unite(&page.collected);
        self.state.graves_after = self.state.graves_after.max(Some(page.floor));
        if !page.complete {
            self.state.pass =
                Some(FullPass { after: page.through.clone(), common: Some(common), ..pass });
            return Ok(());
        }
        self.state.vector.unite(&common);
        if pass.left_out {
            self.state.skipped = Some(Skipped { before_ms: pass.oldest_ms, vector: pass.any });
        }
        if !std::mem::replace(&mut self.state.ready, true) {
            self.out.push(ReplicaOutput::Note(Note::info(
                "mode_changed",
                "ready: the first sync has ended".into(),
            )));
        }
        Ok(())
    }

    /// A row that the source's version vector covers and that the source does not have was deleted.
    fn drop_forgotten(
        &mut self,
        context: &mut ReplicaContext,
        pass: &FullPass,
        vector: &VersionVector,
        page: &SyncPage,
    ) -> io::Result<()> {
        let sent: BTreeSet<_> = page.updates.iter().map(Row::of).collect();
        let mut gone = Vec::new();
        rows::in_key_order(context.disk, pass.after.as_ref(), |update| {
            let row = Row::of(&update);
            let inside = page.complete || Some(&row) <= page.through.as_ref();
            if inside && !sent.contains(&row) && vector.contains(update.version.dot) {
                gone.push(row);
            }
            inside
        })?;
        for row in gone {
            let Some(mut version) = rows::current(context.disk, row.lease, &row.key)? else {
                continue;
            };
            self.replace(context, &row, Some(&version), &[])?;
            version.content = Content::Delete;
            self.out.push(ReplicaOutput::Changed(Update { key: row.key, version }));
        }
        Ok(())
    }
}
