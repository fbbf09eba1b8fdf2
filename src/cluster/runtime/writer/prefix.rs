//! Deleting every key under a prefix.

use super::StoreWriter;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::replication::{WriteOutcome, WriteRequest, rows};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Deleted in one transaction.
const PAGE_KEYS: usize = 512;
const PAGE_BYTES: usize = 2 * 1024 * 1024;

impl StoreWriter {
    /// Deletes the keys under a prefix, a page at a time, and counts them. It goes on past a
    /// leaseholder that fails. Unless a `stale` copy will do, it first catches up.
    pub(crate) fn delete_prefix(&self, prefix: &str, stale: bool) -> Result<u64, StoreError> {
        self.require_writable()?;
        if prefix.is_empty() {
            return Err(StoreError::Invalid("an empty prefix would delete every key".into()));
        }
        self.require_serving()?;
        if !stale {
            self.store.catch_up()?;
        }
        let mut deleted = 0;
        match self.delete_pages(prefix, &mut deleted) {
            Ok(()) => Ok(deleted),
            Err(error) if deleted == 0 => Err(error),
            // Every other error promises that nothing was written.
            Err(error) => Err(StoreError::OutcomeUnknown(format!(
                "{deleted} keys were deleted, and others may remain: {error}"
            ))),
        }
    }

    fn delete_pages(&self, prefix: &str, deleted: &mut u64) -> Result<(), StoreError> {
        let mut after: Option<Arc<str>> = None;
        let mut failed_holders = BTreeSet::new();
        let mut failure = None;
        loop {
            let (page, more) = (self.store)
                .read(|disk| rows::page(disk, prefix, after.as_deref(), PAGE_KEYS, PAGE_BYTES))
                .map_err(StoreError::of)?;
            let keys: Vec<_> = page.into_iter().map(|update| update.key).collect();
            after = keys.last().cloned();
            let outcomes: Vec<_> = self.store.commit(0, move |replica, context| {
                keys.iter()
                    .map(|key| replica.write(context, WriteRequest::plain(key, None)))
                    .collect()
            })?;
            outcomes.iter().try_for_each(|outcome| self.require_taken(outcome))?;
            *deleted +=
                outcomes.iter().filter(|o| matches!(o, WriteOutcome::Written(_))).count() as u64;
            for outcome in outcomes {
                let WriteOutcome::Forward(holder, request) = outcome else { continue };
                if failed_holders.contains(&holder) {
                    continue;
                }
                match self.forward(holder, request) {
                    Ok(outcome) => {
                        *deleted += u64::from(matches!(outcome, WriteOutcome::Written(_)))
                    }
                    Err(error) => {
                        failed_holders.insert(holder);
                        // An unknown outcome must not be hidden behind a certain one.
                        if !matches!(failure, Some(StoreError::OutcomeUnknown(_))) {
                            failure = Some(error);
                        }
                    }
                }
            }
            if !more {
                return failure.map_or(Ok(()), Err);
            }
        }
    }
}
