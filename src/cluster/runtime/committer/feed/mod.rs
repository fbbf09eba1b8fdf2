//! The latest changes, for `GET /watch`. They live in memory, so a restart ends every cursor.

mod prefixes;
#[cfg(test)]
mod tests;

use kvnode_protocol::replication::Update;
use kvnode_protocol::uid::Uid;
use kvnode_support::queue::cursor::{BadCursor, Cursors};
use kvnode_support::thread::lock;
use prefixes::{Prefix, Prefixes};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub(crate) const KEPT_CHANGES: usize = 10_000;
/// The values of the latest changes are kept too, once a reader has asked for values.
const KEPT_VALUE_BYTES: usize = 32 * 1024 * 1024;
/// A reader of values gets no more changes at once after this much.
const PAGE_VALUE_BYTES: usize = 2 * 1024 * 1024;

/// A committed put or delete.
#[derive(Clone)]
pub(crate) struct KeyChange {
    pub key: Arc<str>,
    pub deleted: bool,
    pub uuid: Uid,
    pub timestamp: u64,
    /// That of a put, for as long as the feed keeps it.
    pub(super) value: Option<Arc<str>>,
    value_bytes: usize,
}

/// The last `KEPT_CHANGES` changes, oldest first, and who wants to hear of the next.
#[derive(Default)]
struct RecentChanges {
    changes: VecDeque<KeyChange>,
    /// How many came before those.
    forgotten: u64,
    prefixes: Prefixes,
    keeps_values: bool,
    kept_value_bytes: usize,
    /// No change before this position has its value.
    values_from: u64,
    closed: bool,
}

impl RecentChanges {
    fn end(&self) -> u64 {
        self.forgotten + self.changes.len() as u64
    }

    fn make_room(&mut self) {
        if self.changes.len() == KEPT_CHANGES
            && let Some(oldest) = self.changes.pop_front()
        {
            self.forgotten += 1;
            self.kept_value_bytes -= oldest.value.map_or(0, |value| value.len());
            self.prefixes.each_of(&oldest.key, |state| state.complete_from = self.forgotten);
        }
    }

    fn push(&mut self, mut change: KeyChange) {
        change.value.take_if(|_| !self.keeps_values);
        self.kept_value_bytes += change.value.as_ref().map_or(0, |value| value.len());
        self.changes.push_back(change);
        self.values_from = self.values_from.max(self.forgotten);
        while self.kept_value_bytes > KEPT_VALUE_BYTES {
            let oldest = &mut self.changes[(self.values_from - self.forgotten) as usize];
            self.kept_value_bytes -= oldest.value.take().map_or(0, |value| value.len());
            self.values_from += 1;
        }
    }
}

/// The changes in order of commit, for readers who wait at a cursor. A reader misses none, or is
/// told that its cursor is too old.
pub(crate) struct Feed {
    cursors: Cursors,
    recent: Mutex<RecentChanges>,
}

impl Feed {
    pub(crate) fn new() -> Self {
        Self { cursors: Cursors::new(), recent: Mutex::default() }
    }

    pub(super) fn publish(&self, updates: Vec<Update>) {
        self.append(updates.into_iter().map(|Update { key, version }| KeyChange {
            key,
            deleted: version.value().is_none(),
            uuid: version.uuid,
            timestamp: version.time.ms,
            value: version.value().cloned(),
            value_bytes: version.value().map_or(0, |value| value.len()),
        }));
    }

    fn append(&self, changes: impl Iterator<Item = KeyChange>) {
        let mut concerned = Vec::new();
        let mut recent = lock(&self.recent);
        let first = recent.end();
        for change in changes {
            recent.make_room();
            let after = recent.end() + 1;
            recent.prefixes.each_of(&change.key, |state| {
                // One wake-up serves the whole commit.
                if state.is_watched() && state.quiet_from <= first {
                    concerned.push(state.changed.clone());
                }
                state.quiet_from = after;
            });
            recent.push(change);
        }
        drop(recent);
        concerned.iter().for_each(|changed| changed.notify_all());
    }

    pub(super) fn close(&self) {
        let mut recent = lock(&self.recent);
        recent.closed = true;
        let watched = recent.prefixes.all().filter(|state| state.is_watched());
        watched.for_each(|state| state.changed.notify_all());
    }

    pub(crate) fn now(&self) -> String {
        self.cursors.write(lock(&self.recent).end())
    }

    /// Follows the changes under `prefix` after `since`, or after now.
    pub(crate) fn watch(
        &self,
        prefix: &str,
        since: Option<&str>,
    ) -> Result<ChangeSubscription<'_>, BadCursor> {
        let since = since.map(|cursor| self.cursors.read(cursor)).transpose()?;
        let mut watch = self.watch_from_now(prefix);
        match since {
            Some(position) if position > watch.position => return Err(BadCursor::TooOld),
            Some(position) => watch.position = position,
            None => {}
        }
        Ok(watch)
    }

    pub(crate) fn watch_from_now(&self, prefix: &str) -> ChangeSubscription<'_> {
        let mut recent = lock(&self.recent);
        let kept = recent.forgotten..recent.end();
        let position = kept.end;
        ChangeSubscription {
            feed: self,
            prefix: recent.prefixes.enter(prefix, kept),
            position,
            page_bytes: usize::MAX,
        }
    }
}

/// One reader's place in the feed. Changes under other prefixes neither wake it nor outdate it.
pub(crate) struct ChangeSubscription<'a> {
    feed: &'a Feed,
    prefix: Prefix,
    position: u64,
    page_bytes: usize,
}

impl ChangeSubscription<'_> {
    /// For a reader that will ask for the value of each change.
    pub(crate) fn with_values(mut self) -> Self {
        lock(&self.feed.recent).keeps_values = true;
        self.page_bytes = PAGE_VALUE_BYTES;
        self
    }

    /// Waits for the next changes, and returns up to `limit`. `None` if the time ran out; no
    /// changes if the feed is closed, so that none will come.
    pub(crate) fn wait(
        &mut self,
        limit: usize,
        timeout: Duration,
    ) -> Result<Option<Vec<KeyChange>>, BadCursor> {
        let until = Instant::now() + timeout;
        let mut recent = lock(&self.feed.recent);
        loop {
            let found = self.advance(&recent, limit)?;
            if !found.is_empty() || recent.closed {
                return Ok(Some(found));
            }
            let left = until.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Ok(None);
            }
            let changed = recent.prefixes.state(&self.prefix).changed.clone();
            recent = changed.wait_timeout(recent, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Where to resume after the changes that `wait` has returned.
    pub(crate) fn cursor(&self) -> String {
        self.feed.cursors.write(self.position)
    }

    fn advance(
        &mut self,
        recent: &RecentChanges,
        limit: usize,
    ) -> Result<Vec<KeyChange>, BadCursor> {
        let state = recent.prefixes.state(&self.prefix);
        if self.position < state.complete_from {
            return Err(BadCursor::TooOld);
        }
        let nothing_new = self.position >= state.quiet_from;
        self.position =
            if nothing_new { recent.end() } else { self.position.max(recent.forgotten) };
        let unseen = recent.changes.range((self.position - recent.forgotten) as usize..);
        let mut page = Vec::new();
        let mut bytes = 0;
        for change in unseen {
            if page.len() == limit || bytes >= self.page_bytes {
                break;
            }
            self.position += 1;
            if change.key.as_bytes().starts_with(&self.prefix) {
                bytes += change.value_bytes;
                page.push(change.clone());
            }
        }
        Ok(page)
    }
}

impl Drop for ChangeSubscription<'_> {
    fn drop(&mut self) {
        lock(&self.feed.recent).prefixes.leave(&self.prefix);
    }
}
