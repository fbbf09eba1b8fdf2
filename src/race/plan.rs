//! When each racer wakes. Pure.

use crate::os::clock::{Nanos, US};

/// Racers that wake long before the deadline, and keep their cores from halting.
const SPINNERS: usize = 2;
/// When the other racers wake, in microseconds before the deadline. The first two are on different
/// cores, and leave time for the wake itself. None wakes just before the deadline, because its timer
/// would interrupt a racer that is about to declare.
const SLEEPER_LEADS_US: [i64; 6] = [70, 70, -15, -45, -75, -105];
pub(super) const RACERS: usize = SPINNERS + SLEEPER_LEADS_US.len();
/// After a spin, a racer does not spin for this many times as long. A leader's deadlines can follow
/// each other without a gap, and real-time spinners would then shut everything else out.
const REST_PER_SPIN: u64 = 3;

/// One racer's timing.
#[derive(Clone, Copy, Debug)]
pub(super) struct RacerPlan {
    pub is_spinner: bool,
    /// How long before the deadline it wakes; after it, if negative.
    lead: i64,
    rests_until: Nanos,
}

impl RacerPlan {
    pub(super) fn all(spin: Nanos) -> [Self; RACERS] {
        std::array::from_fn(|index| {
            let lead = match index.checked_sub(SPINNERS) {
                None => spin as i64,
                Some(sleeper) => SLEEPER_LEADS_US[sleeper] * US as i64,
            };
            Self { is_spinner: index < SPINNERS, lead, rests_until: 0 }
        })
    }

    pub(super) fn wake_for(&self, deadline: Nanos) -> Nanos {
        deadline.saturating_add_signed(-self.lead).max(self.rests_until.min(deadline))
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
    use crate::os::clock::{MS, SECOND};

    #[test]
    fn two_racers_wake_a_spin_ahead_and_six_around_the_deadline() {
        let wakes_us = RacerPlan::all(3 * MS).map(|plan| plan.wake_for(10 * MS) / US);
        assert_eq!(wakes_us, [7000, 7000, 9930, 9930, 10_015, 10_045, 10_075, 10_105]);
    }

    #[test]
    fn however_close_deadlines_come_a_racer_spins_a_quarter_of_the_time_at_most() {
        for gap in [100 * US, MS, 4 * MS, 11 * MS] {
            let mut plan = RacerPlan::all(3 * MS)[0];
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
