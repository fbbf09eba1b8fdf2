//! Following a member's keys and its cluster, from a program that embeds it.

use crate::runtime::committer::StoreHandle;
use crate::runtime::committer::feed::{ChangeSubscription, KeyChange};
use crate::runtime::events::{MemberEvent, MemberEvents};
use kvnode_protocol::replication::Revision;
use kvnode_support::queue::event_feed::{FeedEnd, Numbered, STREAM_BATCH, Subscription};
use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

const PAGE_CHANGES: usize = 256;
/// A longer wait would overflow the clock.
const LONGEST_WAIT: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Why there is no next change or event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchError {
    /// None came in time.
    TimedOut,
    /// The reader fell more than 10,000 behind. It goes on from now, so read the keys or the members
    /// again.
    Missed,
    /// The member has stopped.
    Stopped,
}

impl fmt::Display for WatchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TimedOut => "nothing changed in time",
            Self::Missed => "some changes were missed; read everything again",
            Self::Stopped => "the member has stopped",
        })
    }
}

impl std::error::Error for WatchError {}

/// A put or a delete that has reached this member's copy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: String,
    /// Whether it was deleted.
    pub deleted: bool,
    /// Its new value. A put has none if the reader is so far behind that the value is no longer
    /// kept; a later change to the key then follows.
    pub value: Option<String>,
    /// Which write it was.
    pub revision: Revision,
}

/// What [`Member::watch`](super::Member::watch) returns.
pub struct Changes<'a> {
    store: &'a StoreHandle,
    prefix: String,
    watch: ChangeSubscription<'a>,
    page: VecDeque<KeyChange>,
}

impl<'a> Changes<'a> {
    pub(super) fn new(store: &'a StoreHandle, prefix: &str) -> Self {
        let watch = store.feed().watch_from_now(prefix).with_values();
        Self { store, prefix: prefix.into(), watch, page: VecDeque::new() }
    }

    /// Waits for the next change.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Change, WatchError> {
        if self.page.is_empty() {
            match self.watch.wait(PAGE_CHANGES, timeout.min(LONGEST_WAIT)) {
                Ok(page) => self.page = page.ok_or(WatchError::TimedOut)?.into(),
                Err(_) => {
                    *self = Self::new(self.store, &self.prefix);
                    return Err(WatchError::Missed);
                }
            }
        }
        let change = self.page.pop_front().ok_or(WatchError::Stopped)?;
        // A value that cannot be read now is as good as missed.
        let value = self.store.value_of(&change).map_err(|_| WatchError::Missed)?;
        Ok(Change {
            key: change.key.to_string(),
            deleted: change.deleted,
            value: value.map(|value| value.to_string()),
            revision: Revision::new(change.uuid, change.timestamp),
        })
    }
}

impl fmt::Debug for Changes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}

/// What [`Member::events`](super::Member::events) returns.
pub struct Events {
    feed: MemberEvents,
    subscription: Subscription<MemberEvent>,
    batch: VecDeque<Arc<Numbered<MemberEvent>>>,
}

impl Events {
    pub(super) fn new(feed: MemberEvents) -> Self {
        Self { subscription: feed.subscribe(feed.position()), feed, batch: VecDeque::new() }
    }

    /// Waits for the next event.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<MemberEvent, WatchError> {
        if self.batch.is_empty() {
            match self.subscription.wait(STREAM_BATCH, timeout.min(LONGEST_WAIT)) {
                Ok(batch) => self.batch = batch.into(),
                Err(FeedEnd::Closed) => return Err(WatchError::Stopped),
                Err(FeedEnd::Gap) => {
                    *self = Self::new(self.feed.clone());
                    return Err(WatchError::Missed);
                }
            }
        }
        self.batch.pop_front().map(|numbered| numbered.event.clone()).ok_or(WatchError::TimedOut)
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
