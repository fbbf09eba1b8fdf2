//! The latest changes, for `GET /watch`. They live in memory, so a restart ends every cursor.

use crate::base::thread::lock;
use crate::cluster::protocol::replication::Update;
use crate::cluster::protocol::uid::Uid;
use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub(crate) const KEPT_CHANGES: usize = 10_000;

/// A committed put or delete, without its value.
#[derive(Clone)]
pub(crate) struct KeyChange {
    pub key: Arc<str>,
    pub deleted: bool,
    pub uuid: Uid,
    pub timestamp: u64,
}

/// The last `KEPT_CHANGES` changes, oldest first.
#[derive(Default)]
struct RecentChanges {
    changes: VecDeque<KeyChange>,
    /// How many came before those.
    forgotten: u64,
    closed: bool,
}

impl RecentChanges {
    fn end(&self) -> u64 {
        self.forgotten + self.changes.len() as u64
    }
}

/// The changes in order of commit, for readers who wait at a cursor. A reader misses none, or is
/// told that its cursor is too old.
pub(crate) struct Feed {
    /// Tells this process's cursors from any other's.
    epoch: u64,
    recent: Mutex<RecentChanges>,
    grown: Condvar,
}

/// Why the feed cannot resume from a cursor.
pub(crate) enum BadCursor {
    Malformed,
    TooOld,
}

impl Feed {
    pub(crate) fn new(epoch: u64) -> Self {
        Self { epoch, recent: Mutex::default(), grown: Condvar::new() }
    }

    pub(super) fn publish(&self, updates: Vec<Update>) {
        if updates.is_empty() {
            return;
        }
        let mut recent = lock(&self.recent);
        for Update { key, version } in updates {
            if recent.changes.len() == KEPT_CHANGES {
                recent.changes.pop_front();
                recent.forgotten += 1;
            }
            recent.changes.push_back(KeyChange {
                key,
                deleted: version.value().is_none(),
                uuid: version.uuid,
                timestamp: version.time.ms,
            });
        }
        self.grown.notify_all();
    }

    pub(super) fn close(&self) {
        lock(&self.recent).closed = true;
        self.grown.notify_all();
    }

    fn cursor(&self, position: u64) -> String {
        format!("{:016x}-{position}", self.epoch)
    }

    pub(crate) fn now(&self) -> String {
        self.cursor(lock(&self.recent).end())
    }

    /// Waits for changes under `prefix` after `since`, or after now. Returns them and the next cursor.
    pub(crate) fn wait(
        &self,
        prefix: &str,
        since: Option<&str>,
        limit: usize,
        timeout: Duration,
    ) -> Result<(Vec<KeyChange>, String), BadCursor> {
        let parse = |cursor: &str| {
            let (epoch, position) = cursor.split_once('-')?;
            u64::from_str_radix(epoch, 16).ok().zip(position.parse().ok())
        };
        let mut recent = lock(&self.recent);
        let until = Instant::now() + timeout;
        let (epoch, mut position) =
            since.map_or(Some((self.epoch, recent.end())), parse).ok_or(BadCursor::Malformed)?;
        loop {
            if epoch != self.epoch || !(recent.forgotten..=recent.end()).contains(&position) {
                return Err(BadCursor::TooOld);
            }
            let unseen = recent
                .changes
                .range((position - recent.forgotten) as usize..)
                .inspect(|_| position += 1);
            let found: Vec<_> = unseen
                .filter(|change| change.key.starts_with(prefix))
                .take(limit)
                .cloned()
                .collect();
            let left = until.saturating_duration_since(Instant::now());
            if !found.is_empty() || left.is_zero() || recent.closed {
                return Ok((found, self.cursor(position)));
            }
            recent =
                self.grown.wait_timeout(recent, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}
