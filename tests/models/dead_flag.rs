//! The checker against the reader.

use crate::handoff::Handoff;
use crate::{AtomicU64, explore};
use kvnode_detector::detect::LastHeartbeat;
use loom::thread;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const OVERDUE: LastHeartbeat = LastHeartbeat { at: 0, deadline: 3 };
const FRESH: LastHeartbeat = LastHeartbeat { at: 2, deadline: 5 };

#[test]
fn an_ack_that_races_the_dead_flag_always_leads_to_another_check() {
    explore(8, || {
        let handoff = Arc::new(Handoff::new(OVERDUE));
        let reader = handoff.clone();
        let reader = thread::spawn(move || reader.store_ack(FRESH));
        let checks_again = handoff.set_dead(true, OVERDUE.at);
        assert!(reader.join().unwrap() || checks_again);
    });
}

#[test]
fn an_ack_that_lies_in_the_socket_prevents_the_verdict_and_a_checker_that_waits_is_woken() {
    explore(8, || {
        let shared = Arc::new((Handoff::new(OVERDUE), AtomicU64::new(30)));
        let reader = shared.clone();
        let reader = thread::spawn(move || {
            let (handoff, unread) = &*reader;
            // Garbage lies before the ack.
            let first = handoff.release(10, || unread.store(20, SeqCst));
            first | handoff.store_ack(FRESH) | handoff.release(20, || unread.store(0, SeqCst))
        });
        let (handoff, unread) = &*shared;
        let (mut goal, mut judged) = (None, OVERDUE);
        let mut check = || {
            let is_overdue = |ack: LastHeartbeat| {
                judged = ack;
                ack.deadline <= 4
            };
            handoff.take_acks(&mut goal, || unread.load(SeqCst), is_overdue)
        };
        let may_judge = check() || check();
        let is_woken = reader.join().unwrap();
        assert!(if may_judge { judged.deadline == FRESH.deadline } else { is_woken });
    });
}
