//! The checker: the only thread that declares.

use super::detector::DetectorState;
use crate::base::histogram::{Histogram, Percentiles};
use crate::base::rng::Rng;
use crate::detect::{Liveness, Schedule, StallTotal, Verdict, VerdictKind};
use crate::eventlog::{Importance, name};
use crate::os::clock::{self, Stamp, US};
use std::sync::atomic::Ordering::SeqCst;

/// Checks until the detector stops. Returns how late its wakes were, in microseconds.
pub(crate) fn run(shared: &DetectorState, mut liveness: Liveness) -> Percentiles {
    let mut stalls = StallTotal::default();
    let mut lateness = Histogram::default();
    // Each plan is made from the previous wake's time, so a stall between two sleeps shows too.
    let mut now = clock::now();
    let mut schedule = Schedule::new(&shared.settings, now, Rng::from_entropy().bits());
    loop {
        let wake = schedule.next(now, liveness.deadline(&stalls));
        let rung = shared.checker_bell.wait_exactly(wake.at, wake.spin);
        // The time is read before the ack, so a delay between the two can only favour the peer.
        let at = Stamp::now();
        let last_ack = shared.last_ack();
        now = at.mono;
        if shared.stopping.load(SeqCst) {
            return lateness.percentiles();
        }

        let late = now.saturating_sub(wake.at);
        if !rung {
            lateness.record(late / US);
        }
        if let Some(stall) = shared.settings.stall(wake.at, now) {
            stalls.add(stall);
            let event = shared.event(name::OBSERVER_STALLED, at).micros("stalled_us", late);
            shared.sinks.events.emit(Importance::Warning, event);
        }
        liveness.update(last_ack, &stalls);
        if let Some(transition) = liveness.check(now, &stalls) {
            let verdict = Verdict::of(transition, shared.target.id.clone(), at, late);
            shared.dead.store(verdict.kind == VerdictKind::Dead, SeqCst);
            shared.sinks.verdicts.declare(&verdict);
        }
    }
}
