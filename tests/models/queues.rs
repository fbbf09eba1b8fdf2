//! The mailbox.

use crate::explore;
use crate::mailbox::Mailbox;
use crate::parts::{HAS_SLEPT, MAX_SLOTS};
use loom::thread;
use std::sync::Arc;

/// Each sender puts its items, in rising order, while the receiver takes what it can.
fn exchange(capacity: usize, senders: &'static [&'static [u8]]) {
    HAS_SLEPT.set(false);
    let mailbox = Arc::new(Mailbox::new(capacity));
    let start = |&items: &&'static [u8]| {
        let mailbox = mailbox.clone();
        let is_accepted = move |&item: &u8| mailbox.put(item, 0);
        thread::spawn(move || items.iter().copied().filter(is_accepted).collect::<Vec<_>>())
    };
    let threads: Vec<_> = senders.iter().map(start).collect();
    let mut taken: Vec<_> = mailbox.take().into_iter().collect();
    let accepted: Vec<_> = threads.into_iter().map(|it| it.join().unwrap()).collect();
    taken.extend(std::iter::from_fn(|| mailbox.take()));
    for items in &accepted {
        assert!(taken.iter().filter(|item| items.contains(item)).eq(items), "{taken:?}");
    }
    let offered = senders.concat().len();
    assert_eq!(taken.len() + mailbox.take_dropped() as usize, offered);
    assert!(taken.len() >= capacity.min(offered));
}

#[test]
fn nobody_spins_or_sleeps_while_the_channel_has_room() {
    let cases: [(_, &[&[u8]]); 3] = [(1, &[&[1], &[2]]), (2, &[&[1, 2], &[3]]), (9, &[&[1], &[2]])];
    for (capacity, senders) in cases {
        explore(2, move || {
            exchange(capacity, senders);
            assert!(!HAS_SLEPT.get());
        });
    }
}

#[test]
fn what_overflows_the_channel_arrives_once_and_in_order() {
    explore(3, || exchange(4 * MAX_SLOTS, &[&[1, 2, 3, 4]]));
}
