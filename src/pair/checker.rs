//! The checker: the only thread that declares.

use super::detector::Shared;
use crate::base::histogram::{Histogram, Percentiles};
use crate::base::rng::Rng;
use crate::detect::{Change, Schedule, Verdict};
use crate::eventlog::{Class, name};
use crate::os::clock::{self, Stamp, US};
use std::sync::atomic::Ordering::SeqCst;

/// Returns how late its wakes were, in microseconds.
pub fn run(shared: &Shared) -> Percentiles {
    let mut verdict = Verdict::new(&shared.settings, shared.target.recover);
    let mut lateness = Histogram::default();
    // Each plan is made from the previous wake's time, so a stall between two sleeps shows too.
    let mut now = clock::now();
    let mut schedule = Schedule::new(&shared.settings, now, Rng::from_entropy().bits());
    loop {
        let wake = schedule.next(now, verdict.deadline(shared.heard()));
        let rung = shared.checker_bell.wait_exactly(wake.at, wake.spin);
        // The time is read before the ack, so a delay between the two can only favour the peer.
        let at = Stamp::now();
        let heard = shared.heard();
        now = at.mono;
        if shared.stopping.load(SeqCst) {
            return lateness.percentiles();
        }

        let late = now.saturating_sub(wake.at);
        if !rung {
            lateness.record(late / US);
        }
        if late >= shared.settings.stall_threshold() {
            verdict.stalled(wake.at, now, heard);
            let event = shared.event(name::OBSERVER_STALLED, at).micros("stalled_us", late);
            shared.sink.emit(Class::Warning, event);
        }
        let event = match verdict.check(now, heard) {
            None => continue,
            Some(Change::Dead { overshoot }) => {
                shared.dead.store(true, SeqCst);
                (shared.event(name::DECLARED_DEAD, at).micros("overshoot_us", overshoot))
                    .micros("wake_late_us", late)
                    .micros("silence_us", now.saturating_sub(heard.at))
            }
            Some(Change::Alive { dead_for }) => {
                shared.dead.store(false, SeqCst);
                shared.event(name::DECLARED_ALIVE, at).micros("dead_for_us", dead_for)
            }
        };
        shared.sink.emit(Class::Vital, event);
    }
}
