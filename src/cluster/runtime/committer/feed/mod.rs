//! The latest changes, for `GET /watch`. They live in memory, so a restart ends every cursor.

mod prefixes;

use crate::base::thread::lock;
use crate::cluster::protocol::replication::Update;
use crate::cluster::protocol::uid::Uid;
use prefixes::{Prefix, Prefixes};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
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

/// The last `KEPT_CHANGES` changes, oldest first, and who wants to hear of the next.
#[derive(Default)]
struct RecentChanges {
    changes: VecDeque<KeyChange>,
    /// How many came before those.
    forgotten: u64,
    prefixes: Prefixes,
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
            self.prefixes.each_of(&oldest.key, |state| state.complete_from = self.forgotten);
        }
    }
}

/// The changes in order of commit, for readers who wait at a cursor. A reader misses none, or is
/// told that its cursor is too old.
pub(crate) struct Feed {
    /// Tells this process's cursors from any other's.
    epoch: u64,
    recent: Mutex<RecentChanges>,
}

/// Why the feed cannot resume from a cursor.
#[derive(Debug, PartialEq)]
pub(crate) enum BadCursor {
    Malformed,
    TooOld,
}

impl Feed {
    pub(crate) fn new(epoch: u64) -> Self {
        Self { epoch, recent: Mutex::default() }
    }

    pub(super) fn publish(&self, updates: Vec<Update>) {
        self.append(updates.into_iter().map(|Update { key, version }| KeyChange {
            key,
            deleted: version.value().is_none(),
            uuid: version.uuid,
            timestamp: version.time.ms,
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
            recent.changes.push_back(change);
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

    fn cursor(&self, position: u64) -> String {
        format!("{:016x}-{position}", self.epoch)
    }

    fn position(&self, cursor: &str) -> Result<u64, BadCursor> {
        let (epoch, position) = cursor.split_once('-').ok_or(BadCursor::Malformed)?;
        match (u64::from_str_radix(epoch, 16), position.parse()) {
            (Ok(epoch), Ok(position)) if epoch == self.epoch => Ok(position),
            (Ok(_), Ok(_)) => Err(BadCursor::TooOld),
            _ => Err(BadCursor::Malformed),
        }
    }

    pub(crate) fn now(&self) -> String {
        self.cursor(lock(&self.recent).end())
    }

    /// Follows the changes under `prefix` after `since`, or after now.
    pub(crate) fn watch(&self, prefix: &str, since: Option<&str>) -> Result<Watch<'_>, BadCursor> {
        let since = since.map(|cursor| self.position(cursor)).transpose()?;
        let mut recent = lock(&self.recent);
        let kept = recent.forgotten..recent.end();
        let position = since.unwrap_or(kept.end);
        if position > kept.end {
            return Err(BadCursor::TooOld);
        }
        Ok(Watch { feed: self, prefix: recent.prefixes.enter(prefix, kept), position })
    }
}

/// One reader's place in the feed. Changes under other prefixes neither wake it nor outdate it.
pub(crate) struct Watch<'a> {
    feed: &'a Feed,
    prefix: Prefix,
    position: u64,
}

impl Watch<'_> {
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
        self.feed.cursor(self.position)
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
        Ok(unseen
            .inspect(|_| self.position += 1)
            .filter(|change| change.key.as_bytes().starts_with(&self.prefix))
            .take(limit)
            .cloned()
            .collect())
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        lock(&self.feed.recent).prefixes.leave(&self.prefix);
    }
}

#[cfg(test)]
mod tests {
    use super::prefixes::KEPT_PREFIXES;
    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    fn write(feed: &Feed, key: &str, times: usize) {
        let uuid = "0".repeat(32).parse().unwrap();
        let change = KeyChange { key: key.into(), deleted: false, uuid, timestamp: 1 };
        feed.append(std::iter::repeat_n(change, times));
    }

    fn poll(watch: &mut Watch, limit: usize) -> Result<Vec<String>, BadCursor> {
        let changes = watch.wait(limit, Duration::ZERO)?.unwrap_or_default();
        Ok(changes.iter().map(|change| change.key.to_string()).collect())
    }

    /// A sleeper holds a second count on its prefix's condition variable.
    fn await_sleeper(feed: &Feed, prefix: &str) {
        let (prefix, started) = (Prefix::from(prefix.as_bytes()), Instant::now());
        while Arc::strong_count(&lock(&feed.recent).prefixes.state(&prefix).changed) < 2 {
            assert!(started.elapsed() < LONG);
            std::thread::yield_now();
        }
    }

    /// How often the calling thread has gone to sleep.
    fn sleeps() -> i64 {
        use nix::sys::resource::{UsageWho, getrusage};
        getrusage(UsageWho::RUSAGE_THREAD).unwrap().voluntary_context_switches()
    }

    #[test]
    fn a_watcher_sleeps_through_other_keys_and_wakes_for_its_own_and_for_the_close() {
        let feed = Feed::new(1);
        let mut watch = feed.watch("quiet/", None).unwrap();
        let started = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                await_sleeper(&feed, "quiet/");
                for _ in 0..100 {
                    write(&feed, "quiet", KEPT_CHANGES / 50);
                    // Time for a watcher that was woken to fall asleep again, and be counted.
                    std::thread::sleep(Duration::from_micros(500));
                }
                write(&feed, "quiet/k", 1);
            });
            let before = sleeps();
            assert_eq!(&*watch.wait(9, LONG).unwrap().unwrap()[0].key, "quiet/k");
            assert!(sleeps() - before < 20);
        });
        std::thread::scope(|scope| {
            scope.spawn(|| {
                await_sleeper(&feed, "quiet/");
                feed.close();
            });
            assert!(watch.wait(9, LONG).unwrap().unwrap().is_empty());
        });
        assert!(started.elapsed() < LONG, "a wait ran out");
    }

    #[test]
    fn between_two_polls_only_a_lost_change_under_the_prefix_outdates_the_cursor() {
        let feed = Feed::new(1);
        let cursor = feed.watch("a/", None).unwrap().cursor();
        let resume = |prefix| poll(&mut feed.watch(prefix, Some(&cursor))?, 9);
        write(&feed, "b/k", 2 * KEPT_CHANGES);
        assert_eq!(resume("a/"), Ok(vec![]));
        assert_eq!(resume("b/"), Err(BadCursor::TooOld));
        write(&feed, "a/k", 1);
        write(&feed, "b/k", KEPT_CHANGES - 1);
        assert_eq!(resume("a/").unwrap(), ["a/k"]);
        write(&feed, "b/k", 1);
        assert_eq!(resume("a/"), Err(BadCursor::TooOld));
    }

    #[test]
    fn a_prefix_is_forgotten_only_when_nobody_watches_it() {
        let feed = Feed::new(1);
        let cursor = feed.now();
        drop(feed.watch("gone/", None));
        drop(feed.watch("held/", None));
        let mut held = feed.watch("held/", None).unwrap();
        drop(feed.watch("held/", None));
        write(&feed, "k", KEPT_CHANGES + 1);
        (0..KEPT_PREFIXES).for_each(|number| drop(feed.watch(&number.to_string(), None)));
        assert_eq!(poll(&mut held, 9), Ok(vec![]));
        let mut gone = feed.watch("gone/", Some(&cursor)).unwrap();
        assert_eq!(poll(&mut gone, 9), Err(BadCursor::TooOld));
    }

    #[test]
    fn changes_from_before_the_first_watch_come_in_pages() {
        let feed = Feed::new(1);
        let cursor = feed.now();
        ["a1", "b", "a2", "a3", "b"].iter().for_each(|key| write(&feed, key, 1));
        let mut first = feed.watch("a", Some(&cursor)).unwrap();
        assert_eq!(poll(&mut first, 2).unwrap(), ["a1", "a2"]);
        let mut second = feed.watch("a", Some(&first.cursor())).unwrap();
        assert_eq!(poll(&mut second, 2).unwrap(), ["a3"]);
        assert_eq!(second.cursor(), feed.now());
        assert_eq!(feed.watch("a", Some(&feed.cursor(6))).err(), Some(BadCursor::TooOld));
        assert_eq!(feed.watch("a", Some("1-x")).err(), Some(BadCursor::Malformed));
    }
}
