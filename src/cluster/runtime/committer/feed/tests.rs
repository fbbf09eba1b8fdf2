//! The feed, driven by hand.

use super::prefixes::KEPT_PREFIXES;
use super::*;

const LONG: Duration = Duration::from_secs(60);

fn write(feed: &Feed, key: &str, times: usize) {
    let uuid = "0".repeat(32).parse().unwrap();
    let change = KeyChange {
        key: key.into(),
        deleted: false,
        uuid,
        timestamp: 1,
        value: None,
        value_bytes: 0,
    };
    feed.append(std::iter::repeat_n(change, times));
}

fn poll(watch: &mut ChangeSubscription, limit: usize) -> Result<Vec<String>, BadCursor> {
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
    let feed = Feed::new();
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
    let feed = Feed::new();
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
    let feed = Feed::new();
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
    let feed = Feed::new();
    let cursor = feed.now();
    ["a1", "b", "a2", "a3", "b"].iter().for_each(|key| write(&feed, key, 1));
    let mut first = feed.watch("a", Some(&cursor)).unwrap();
    assert_eq!(poll(&mut first, 2).unwrap(), ["a1", "a2"]);
    let mut second = feed.watch("a", Some(&first.cursor())).unwrap();
    assert_eq!(poll(&mut second, 2).unwrap(), ["a3"]);
    assert_eq!(second.cursor(), feed.now());
    assert_eq!(feed.watch("a", Some(&feed.cursors.write(6))).err(), Some(BadCursor::TooOld));
    assert_eq!(feed.watch("a", Some("1-x")).err(), Some(BadCursor::Malformed));
}

#[test]
fn values_are_kept_only_once_asked_for_and_only_the_latest_32_mib() {
    let feed = Feed::new();
    let value = Some("1".repeat(1 << 20).into());
    let (key, uuid) = ("k".into(), Uid::default());
    let large = KeyChange { key, deleted: false, uuid, timestamp: 1, value, value_bytes: 1 << 20 };
    let cursor = feed.now();
    feed.append([large.clone()].into_iter());
    assert_eq!(lock(&feed.recent).kept_value_bytes, 0);
    let mut watch = feed.watch("", Some(&cursor)).unwrap().with_values();
    feed.append(std::iter::repeat_n(large, 39));
    let pages: Vec<_> = std::iter::from_fn(|| watch.wait(9, Duration::ZERO).unwrap()).collect();
    assert!(pages.iter().all(|page| page.len() == 2));
    let kept: Vec<_> = pages.iter().flatten().map(|change| change.value.is_some()).collect();
    assert_eq!(kept, [&[false; 8][..], &[true; 32]].concat());
    write(&feed, "k", KEPT_CHANGES);
    assert_eq!(lock(&feed.recent).kept_value_bytes, 0);
}
