//! When each racer wakes for a deadline. Pure.

use super::crew::Crew;
use crate::detect::Settings;
use kvnode_support::os::clock::{Nanos, US};

/// Racers that wake long before the deadline, and keep their cores from halting.
const SPINNERS: usize = 2;
/// When the other racers wake, in microseconds before the deadline. The first two are on different
/// cores, and leave time for the wake itself. None wakes just before the deadline, because its timer
/// would interrupt a racer that is about to declare.
const SLEEPER_LEADS_US: [i64; 6] = [70, 70, -15, -45, -75, -105];
pub(super) const RACERS: usize = SPINNERS + SLEEPER_LEADS_US.len();
/// The longest real-time spin on the last free core. Ordinary threads cannot run meanwhile, and one
/// of them may hold the heartbeat that would save the peer.
const LAST_CORE_SPIN: Nanos = 300 * US;
/// The real-time spin on a busy machine. No core halts there, so it need only cover the wake itself.
const BUSY_SPIN: Nanos = 70 * US;
/// After a spin, a racer does not spin for this many times as long. A leader's deadlines can follow
/// each other without a gap, and real-time spinners would then shut everything else out.
const REST_PER_SPIN: u64 = 3;

/// What a detector's racers may spend on a deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct DeadlinePlan {
    pub spin: Nanos,
    pub sleepers: usize,
}

impl DeadlinePlan {
    pub(super) fn new(settings: &Settings, crew: Crew) -> Self {
        // On a healthy link the deadline is never closer than this, so each racer wakes that often.
        let slack = settings.timeout.saturating_sub(settings.interval);
        Self {
            // A spin begins only when a heartbeat is well overdue.
            spin: if crew.has_quota() { 0 } else { settings.spin.min(slack / 2) },
            sleepers: crew.affordable(SLEEPER_LEADS_US.len(), slack),
        }
    }
}

/// One racer's timing.
#[derive(Clone, Copy, Debug)]
pub(super) struct RacerPlan {
    /// How long before the deadline it wakes; after it, if negative.
    lead: i64,
    /// When a spinner wakes instead if the machine is busy, counted in the same way.
    busy_lead: i64,
    rests_until: Nanos,
}

impl RacerPlan {
    /// The plan of the racer with this index, in the normal class.
    pub(super) fn normal(
        index: usize,
        DeadlinePlan { spin, sleepers }: DeadlinePlan,
    ) -> Option<Self> {
        let lead = match index.checked_sub(SPINNERS) {
            // A spinner with no more lead than a sleeper would only interrupt one.
            None if spin as i64 <= SLEEPER_LEADS_US[0] * US as i64 => return None,
            None => spin as i64,
            Some(sleeper) => SLEEPER_LEADS_US[..sleepers].get(sleeper)? * US as i64,
        };
        // On a busy machine a spin would use up the turn that the sleepers need, so it goes last.
        Some(Self { lead, busy_lead: -200 * US as i64, rests_until: 0 })
    }

    /// In a real-time class only the spinners run. No hog can keep them waiting, and more racers
    /// would only delay the thread that takes the verdict.
    pub(super) fn realtime(index: usize, spin: Nanos, cores: usize) -> Option<Self> {
        let leaves_a_core_free = index + 1 < cores;
        let spin = if leaves_a_core_free { spin } else { spin.min(LAST_CORE_SPIN) };
        let [lead, busy_lead] = [spin, spin.min(BUSY_SPIN)].map(|span| span as i64);
        (index < SPINNERS).then_some(Self { lead, busy_lead, rests_until: 0 })
    }

    pub(super) fn spins_for(&self, at_least: Nanos) -> bool {
        self.lead >= at_least as i64
    }

    pub(super) fn wake_for(&self, deadline: Nanos) -> Nanos {
        deadline.saturating_add_signed(-self.lead).max(self.rests_until.min(deadline))
    }

    pub(super) fn busy_wake_for(&self, deadline: Nanos) -> Nanos {
        deadline.saturating_add_signed(-self.busy_lead)
    }

    pub(super) fn note_spin(&mut self, from: Nanos, until: Nanos) {
        if until > from {
            self.rests_until = until + REST_PER_SPIN * (until - from);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::{MS, SECOND};
    use std::time::Duration;

    const USUAL: DeadlinePlan = DeadlinePlan { spin: 3 * MS, sleepers: 6 };

    #[test]
    fn no_racer_spins_on_a_healthy_link_or_under_a_quota() {
        let plan = |interval_ms, timeout_ms, quota| {
            let [interval, timeout, spin] = [interval_ms, timeout_ms, 3].map(Duration::from_millis);
            let settings = Settings::new(interval, timeout).race_at_deadline(spin);
            DeadlinePlan::new(&settings, Crew { is_realtime: false, quota, cores: 2 })
        };
        assert_eq!(plan(100, 400, None), USUAL);
        assert_eq!(plan(1, 3, None), DeadlinePlan { spin: MS, sleepers: 6 });
        assert_eq!(plan(1, 3, Some(0.25)), DeadlinePlan { spin: 0, sleepers: 2 });
    }

    /// For a deadline at 10 ms.
    fn wakes_us(plan: impl Fn(usize) -> Option<RacerPlan>) -> Vec<u64> {
        (0..RACERS).filter_map(plan).map(|plan| plan.wake_for(10 * MS) / US).collect()
    }

    #[test]
    fn two_racers_wake_a_spin_ahead_and_six_around_the_deadline() {
        let wakes = wakes_us(|index| RacerPlan::normal(index, USUAL));
        assert_eq!(wakes, [7000, 7000, 9930, 9930, 10_015, 10_045, 10_075, 10_105]);
    }

    #[test]
    fn real_time_racers_never_hold_every_core_for_a_long_spin() {
        let on = |cores| wakes_us(|index| RacerPlan::realtime(index, 3 * MS, cores));
        assert_eq!([on(1), on(2), on(3)], [[9700, 9700], [7000, 9700], [7000, 7000]]);
    }

    #[test]
    fn however_close_deadlines_come_a_racer_spins_a_quarter_of_the_time_at_most() {
        for gap in [100 * US, MS, 4 * MS, 11 * MS] {
            let mut plan = RacerPlan::normal(0, USUAL).unwrap();
            let mut spun = 0;
            for deadline in (gap..=SECOND).step_by(gap as usize) {
                let woke = plan.wake_for(deadline).max(deadline - gap);
                assert!(woke <= deadline);
                spun += deadline - woke;
                plan.note_spin(woke, deadline);
            }
            assert!(
                (SECOND / 10..=SECOND / 4 + 3 * MS).contains(&spun),
                "{spun} at a gap of {gap}"
            );
        }
    }
}
