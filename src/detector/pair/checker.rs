//! The checker, which alone declares. In race mode several threads run it.

use super::acks;
use super::crash::Crash;
use super::detector::DetectorState;
use super::handoff::ReadGoal;
use crate::detect::{Evidence, Liveness, Schedule, StallMeter, Verdict, VerdictKind, WakeTally};
use crate::eventlog::Importance;
use kvnode_support::histogram::Percentiles;
use kvnode_support::os::clock::{self, Nanos, Stamp};
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

/// Compares the time with the last ack's deadline.
pub(super) struct Checker {
    shared: Arc<DetectorState>,
    /// Only the checker's own threads take this lock, so each change is declared exactly once.
    /// Outside race mode there is one such thread.
    state: Mutex<CheckerState>,
}

/// What one check leaves for the next.
struct CheckerState {
    liveness: Liveness,
    stalls: StallMeter,
    /// Set while a verdict waits for the reader.
    read_goal: Option<ReadGoal>,
}

impl CheckerState {
    /// When to check next for a death. While a verdict waits for the reader, the reader says when.
    fn deadline(&self) -> Option<Nanos> {
        self.liveness.deadline(self.stalls.total()).filter(|_| self.read_goal.is_none())
    }
}

impl Checker {
    pub(super) fn new(shared: Arc<DetectorState>, liveness: Liveness) -> Self {
        let mut stalls = StallMeter::new(&shared.settings);
        // A stall can come before the checker's thread has first run.
        stalls.expect_check(Some(liveness.last_heartbeat().at + shared.settings.check_period()));
        Self { shared, state: Mutex::new(CheckerState { liveness, stalls, read_goal: None }) }
    }

    /// Checks on its schedule until the detector stops. Returns how late its wakes were, in
    /// microseconds.
    pub(super) fn run(&self) -> Percentiles {
        let shared = &*self.shared;
        let mut lateness = WakeTally::new(&shared.settings, &shared.sinks.meter);
        // Each plan is made from the previous wake's time, so a stall between two sleeps shows too.
        let mut now = clock::now();
        let mut schedule = Schedule::new(&shared.settings, now, Rng::from_entropy().bits());
        let mut state = lock(&self.state);
        state.stalls.notice(now);
        loop {
            let wake = schedule.next(now, state.deadline());
            state.stalls.expect_check(Some(wake.at));
            drop(state);
            shared.sinks.verdicts.wake();
            let rung = shared.checker_bell.wait_exactly(wake.at, wake.spin);
            state = lock(&self.state);
            let at = clock::stamp();
            now = at.mono;
            if shared.stopping.load(SeqCst) {
                return lateness.percentiles();
            }

            if let Some(stall) = lateness.record(wake.at, at, rung) {
                shared.sinks.events.emit(Importance::Warning, stall.peer(shared.target.id.clone()));
            }
            self.check(&mut state, at, now.saturating_sub(wake.at));
        }
    }

    /// A racer's check, for the deadline that it woke for. It does nothing if another thread is checking.
    pub(super) fn race(&self, due: Nanos) {
        if let Ok(mut state) = self.state.try_lock()
            && !self.shared.stopping.load(SeqCst)
        {
            let at = clock::stamp();
            self.check(&mut state, at, at.mono.saturating_sub(due));
            let awaits_reader = state.read_goal.is_some();
            drop(state);
            self.shared.sinks.verdicts.wake();
            if awaits_reader {
                acks::try_read(&self.shared);
            }
        }
    }

    /// Queues a verdict if one is due. The caller wakes its consumer, once the lock is free.
    fn check(&self, state: &mut CheckerState, at: Stamp, wake_late: Nanos) {
        let shared = &*self.shared;
        state.stalls.notice(at.mono);
        if let Some(verdict) = self.judge(state, at, wake_late) {
            let judged_by = state.liveness.last_heartbeat().at;
            let is_outdated = shared.handoff.set_dead(verdict.kind == VerdictKind::Dead, judged_by);
            shared.sinks.verdicts.queue(&verdict);
            if is_outdated {
                shared.checker_bell.ring();
            }
        }
        shared.set_race_deadline(state.deadline());
    }

    fn judge(&self, state: &mut CheckerState, at: Stamp, wake_late: Nanos) -> Option<Verdict> {
        let peer = || self.shared.target.id.clone();
        // Taken first, so that every ack from before the crash is counted before it.
        let crash = self.shared.crashes.take();
        let caught_up = self.take_acks(state, at.mono);
        if let Some(Crash { cause, last_ack_at }) = crash {
            if state.liveness.condemn(at.mono).is_some() {
                let silence = at.mono.saturating_sub(last_ack_at);
                let evidence = Evidence::Crash { cause, silence };
                return Some(Verdict::new(peer(), at, VerdictKind::Dead, evidence));
            }
            state.liveness.stay_dead_through(last_ack_at);
        }
        let transition =
            caught_up.then(|| state.liveness.check(at.mono, state.stalls.total()))??;
        Some(Verdict::of(transition, peer(), at, wake_late))
    }

    /// Brings the state up to the last ack. False if a verdict must wait for the reader.
    ///
    /// `now` was read before the ack is, so a delay between the two can only favour the peer.
    fn take_acks(&self, state: &mut CheckerState, now: Nanos) -> bool {
        let CheckerState { liveness, stalls, read_goal } = state;
        let is_overdue = |ack| {
            liveness.update(ack, stalls.total());
            liveness.deadline(stalls.total()).is_some_and(|due| due <= now)
        };
        self.shared.handoff.take_acks(read_goal, || self.shared.unread.bytes(), is_overdue)
    }
}
