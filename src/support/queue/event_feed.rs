//! The latest events, for subscribers who each read at their own pace.
//!
//! The publisher only fills a queue, and the feed's own threads wake the subscribers. So
//! neither their number nor their speed can hold up a verdict.

use super::cursor::{BadCursor, Cursors};
use super::notifier::Notifier;
use crate::os::bell::Bell;
use crate::os::clock::{self, Nanos, US};
use crate::thread::{Delivery, lock};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The longest that a stream of events is silent, by which a client can tell a quiet node from a
/// lost one.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// Subscribers are woken this many at a time. The scheduler makes a thread that has just run wait
/// for all that have not, so a thousand woken at once would hold up the node's own threads.
const WAVE: usize = 16;
const WAVE_INTERVAL: Nanos = 250 * US;
/// The wait before the second wave, for each subscriber. The more work they are, the more it matters
/// that the verdict itself gets to the other nodes first.
const HEAD_START: Nanos = 15 * US;
const QUEUED_CROWDS: usize = 2048;
/// The events that a stream takes at a time. It holds them for as long as its client does not read,
/// also when the feed has forgotten them, so a crowd of streams must each hold few.
pub const STREAM_BATCH: usize = 16;

/// An event, and its place in the feed.
pub struct Numbered<T> {
    /// How many events have been published up to and including it.
    pub through: u64,
    pub event: T,
}

/// The events that are kept, oldest first, with no gap between them.
struct RecentEvents<T> {
    events: VecDeque<Arc<Numbered<T>>>,
    /// How many came before those.
    forgotten: u64,
    closed: bool,
    /// The subscribers that wait for the next, by their number.
    sleepers: BTreeMap<u64, Arc<Bell>>,
}

impl<T> RecentEvents<T> {
    fn end(&self) -> u64 {
        self.forgotten + self.events.len() as u64
    }
}

/// What a feed, its thread and its subscribers share.
struct FeedState<T> {
    cursors: Cursors,
    recent: Mutex<RecentEvents<T>>,
    published: AtomicU64,
    /// The latest event for which the queue had no room.
    lost_through: AtomicU64,
    subscribers: AtomicUsize,
    next_subscriber: AtomicU64,
    missed: AtomicU64,
}

impl<T> FeedState<T> {
    /// Returns those who wait for it, the longest subscribed first.
    fn append(&self, event: Numbered<T>, capacity: usize) -> Vec<Arc<Bell>> {
        let mut recent = lock(&self.recent);
        if event.through != recent.end() + 1 {
            recent.events.clear();
            recent.forgotten = event.through - 1;
        } else if recent.events.len() == capacity {
            recent.events.pop_front();
            recent.forgotten += 1;
        }
        recent.events.push_back(event.into());
        std::mem::take(&mut recent.sleepers).into_values().collect()
    }

    /// The earliest position from which nothing is missing.
    fn complete_from(&self, recent: &RecentEvents<T>) -> u64 {
        recent.forgotten.max(self.lost_through.load(SeqCst))
    }
}

fn wake_in_waves(crowd: Vec<Arc<Bell>>) {
    clock::sleep_until(clock::now() + crowd.len() as u64 * HEAD_START);
    for wave in crowd.chunks(WAVE) {
        wave.iter().for_each(|bell| bell.ring());
        clock::sleep_until(clock::now() + WAVE_INTERVAL);
    }
}

/// Keeps a fixed number of the latest events. A subscriber misses none, or is told that it has.
pub struct EventFeed<T> {
    state: Arc<FeedState<T>>,
    queue: Notifier<Numbered<T>>,
}

impl<T: Send + Sync + 'static> EventFeed<T> {
    /// `observe` sees each event before the subscribers do, on the feed's thread.
    pub fn start(capacity: usize, observe: impl Fn(&T) + Send + 'static) -> io::Result<Self> {
        let recent = RecentEvents {
            events: VecDeque::new(),
            forgotten: 0,
            closed: false,
            sleepers: BTreeMap::new(),
        };
        let state = Arc::new(FeedState {
            cursors: Cursors::new(),
            recent: Mutex::new(recent),
            published: 0.into(),
            lost_through: 0.into(),
            subscribers: 0.into(),
            next_subscriber: 0.into(),
            missed: 0.into(),
        });
        let kept = state.clone();
        let crowds = Notifier::start(QUEUED_CROWDS, Delivery::Background, wake_in_waves)?;
        let append = move |numbered: Numbered<T>| {
            observe(&numbered.event);
            let mut sleepers = kept.append(numbered, capacity);
            let rest = sleepers.split_off(WAVE.min(sleepers.len()));
            sleepers.iter().for_each(|bell| bell.ring());
            if !rest.is_empty() {
                // Any that this has no room for find the event when their wait ends.
                crowds.push(rest);
                crowds.flush();
            }
        };
        Ok(Self { state, queue: Notifier::start(capacity, Delivery::Prompt, append)? })
    }

    /// Never waits. Calls must not overlap, and `flush` gets them delivered.
    pub fn publish(&self, event: T) {
        let through = self.state.published.fetch_add(1, SeqCst) + 1;
        if !self.queue.push(Numbered { through, event }) {
            self.state.lost_through.store(through, SeqCst);
        }
    }

    pub fn flush(&self) {
        self.queue.flush();
    }

    /// The position after the latest event.
    pub fn position(&self) -> u64 {
        self.state.published.load(SeqCst)
    }

    /// Follows the events after a position.
    pub fn subscribe(&self, position: u64) -> Subscription<T> {
        self.state.subscribers.fetch_add(1, SeqCst);
        let number = self.state.next_subscriber.fetch_add(1, SeqCst);
        Subscription { state: self.state.clone(), position, number, bell: Arc::default() }
    }

    /// Follows the events after a cursor, if all of those are still kept.
    pub fn resume(&self, cursor: &str) -> Result<Subscription<T>, BadCursor> {
        let position = self.state.cursors.read(cursor)?;
        let oldest = self.state.complete_from(&lock(&self.state.recent));
        self.state.missed.fetch_add(oldest.saturating_sub(position), SeqCst);
        let is_kept = (oldest..=self.position()).contains(&position);
        is_kept.then(|| self.subscribe(position)).ok_or(BadCursor::TooOld)
    }

    /// Ends every wait, now and later.
    pub fn close(&self) {
        let mut recent = lock(&self.state.recent);
        recent.closed = true;
        recent.sleepers.values().for_each(|bell| bell.ring());
    }

    pub fn subscribers(&self) -> usize {
        self.state.subscribers.load(SeqCst)
    }

    /// The events that subscribers asked for when they were no longer kept.
    pub fn missed(&self) -> u64 {
        self.state.missed.load(SeqCst)
    }
}

/// Why a subscription has no more events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FeedEnd {
    /// The subscriber fell so far behind that some are forgotten.
    Gap,
    Closed,
}

/// One subscriber's place in a feed.
pub struct Subscription<T> {
    state: Arc<FeedState<T>>,
    position: u64,
    number: u64,
    bell: Arc<Bell>,
}

impl<T> Subscription<T> {
    /// Waits for the next events, and returns `most` at most. There are none if the time ran out.
    pub fn wait(
        &mut self,
        most: usize,
        timeout: Duration,
    ) -> Result<Vec<Arc<Numbered<T>>>, FeedEnd> {
        let state = &*self.state;
        let until = clock::now().saturating_add(clock::span(timeout));
        let mut recent = lock(&state.recent);
        while recent.end() <= self.position && !recent.closed && clock::now() < until {
            recent.sleepers.insert(self.number, self.bell.clone());
            drop(recent);
            self.bell.wait_until(until);
            recent = lock(&state.recent);
            recent.sleepers.remove(&self.number);
        }
        let missed = state.complete_from(&recent).saturating_sub(self.position);
        if missed > 0 {
            state.missed.fetch_add(missed, SeqCst);
            return Err(FeedEnd::Gap);
        }
        let seen = (self.position - recent.forgotten) as usize;
        let events: Vec<_> = recent.events.iter().skip(seen).take(most).cloned().collect();
        if events.is_empty() && recent.closed {
            return Err(FeedEnd::Closed);
        }
        self.position += events.len() as u64;
        Ok(events)
    }

    /// Where to resume after all that `wait` has returned.
    pub fn cursor(&self) -> String {
        self.state.cursors.write(self.position)
    }

    /// Where to resume after one of those events.
    pub fn cursor_after(&self, event: &Numbered<T>) -> String {
        self.state.cursors.write(event.through)
    }
}

impl<T> Drop for Subscription<T> {
    fn drop(&mut self) {
        self.state.subscribers.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(60);

    fn read(subscription: &mut Subscription<u64>) -> Result<Vec<u64>, FeedEnd> {
        Ok(subscription
            .wait(STREAM_BATCH, PATIENCE)?
            .iter()
            .map(|numbered| numbered.event)
            .collect())
    }

    #[test]
    fn a_subscriber_that_keeps_up_has_everything_and_one_that_does_not_is_told() {
        let feed = EventFeed::start(3, |_| ()).unwrap();
        let [mut quick, mut slow] = [0, 0].map(|position| feed.subscribe(position));
        let mut cursors = vec![quick.cursor()];
        for event in 0..5 {
            feed.publish(event);
            feed.flush();
            assert_eq!(read(&mut quick), Ok(vec![event]));
            cursors.push(quick.cursor());
        }
        assert_eq!(read(&mut slow), Err(FeedEnd::Gap));
        assert_eq!(feed.missed(), 2);
        assert_eq!(feed.resume(&cursors[1]).err(), Some(BadCursor::TooOld));
        assert_eq!(read(&mut feed.resume(&cursors[2]).unwrap()), Ok(vec![2, 3, 4]));
        assert_eq!(feed.subscribers(), 2);
        feed.close();
        assert_eq!(read(&mut quick), Err(FeedEnd::Closed));
    }

    #[test]
    fn a_backlog_comes_in_small_batches_with_nothing_left_out() {
        let feed = EventFeed::start(100, |_| ()).unwrap();
        let mut subscription = feed.subscribe(0);
        (0..40).for_each(|event| feed.publish(event));
        feed.flush();
        while lock(&feed.state.recent).end() < 40 {
            std::thread::yield_now();
        }
        let batches = [(); 3].map(|()| read(&mut subscription).unwrap());
        assert_eq!(batches, [0..16, 16..32, 32..40].map(Vec::from_iter));
    }

    #[test]
    fn events_that_overflow_the_queue_are_a_gap_too() {
        let feed = EventFeed::start(3, |_| ()).unwrap();
        let mut before = feed.subscribe(0);
        let held = lock(&feed.state.recent);
        (0..10).for_each(|event| feed.publish(event));
        drop(held);
        feed.flush();
        assert_eq!(read(&mut before), Err(FeedEnd::Gap));

        let mut after = feed.subscribe(feed.position());
        while !feed.queue.is_empty() {
            std::thread::yield_now();
        }
        feed.publish(10);
        feed.flush();
        assert_eq!(read(&mut after), Ok(vec![10]));
    }

    #[test]
    fn every_subscriber_of_a_crowd_is_woken() {
        const CROWD: usize = 3 * WAVE + 1;
        let feed = EventFeed::start(3, |_| ()).unwrap();
        let started = std::time::Instant::now();
        std::thread::scope(|scope| {
            for _ in 0..CROWD {
                scope.spawn(|| assert_eq!(read(&mut feed.subscribe(0)), Ok(vec![7])));
            }
            while lock(&feed.state.recent).sleepers.len() < CROWD {
                std::thread::yield_now();
            }
            feed.publish(7);
            feed.flush();
        });
        assert!(started.elapsed() < PATIENCE, "a wait ran out");
    }

    #[test]
    fn a_cursor_from_elsewhere_or_from_the_future_is_refused() {
        let [feed, other] = [(); 2].map(|()| EventFeed::<u64>::start(3, |_| ()).unwrap());
        for cursor in [other.subscribe(0).cursor(), feed.subscribe(1).cursor()] {
            assert_eq!(feed.resume(&cursor).err(), Some(BadCursor::TooOld));
        }
        assert_eq!(feed.resume("x").err(), Some(BadCursor::Malformed));
    }
}
