//! One racer's thread: sleep, spin, check.

use super::deadline::{NO_DEADLINE, Race};
use super::plan::RacerPlan;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, Nanos, US};
use kvnode_support::os::runqueue::RunQueue;
use kvnode_support::os::sched;
use std::sync::atomic::Ordering::SeqCst;

/// The wait before a racer tries again, if its check left the deadline standing.
const RETRY: Nanos = 200 * US;
/// A spin from this length on is worth a check beforehand, which brings code and data into the cache.
const LONG_SPIN: Nanos = 200 * US;
/// The end of a spin, in which a racer makes no system call and gives way to nobody.
const FINAL_SPIN: Nanos = 20 * US;
/// The machine counts as busy if it is so at two looks, this far apart.
const SECOND_LOOK: Nanos = 400 * US;

/// Runs on its own thread until the race stops.
pub(super) struct Racer<'a> {
    race: &'a Race,
    bell: &'a Bell,
    plan: RacerPlan,
    /// How many cores the detector may use.
    cores: usize,
    /// Only for a long spin.
    run_queue: Option<RunQueue>,
}

impl<'a> Racer<'a> {
    /// Call it on the racer's thread, whose class can differ from its parent's. `None` if that class
    /// has no use for this racer.
    pub(super) fn new(race: &'a Race, index: usize, cores: usize) -> Option<Self> {
        let plan = if sched::is_realtime() {
            RacerPlan::realtime(index, race.plan.spin, cores)?
        } else {
            RacerPlan::normal(index, race.plan)?
        };
        let run_queue = plan.spins_for(LONG_SPIN).then(RunQueue::open);
        Some(Self { race, bell: &race.bells[index], plan, cores, run_queue })
    }

    pub(super) fn run(mut self, check: impl Fn(Nanos)) {
        while !self.race.stopping.load(SeqCst) {
            match self.race.deadline.load(SeqCst) {
                NO_DEADLINE => self.bell.wait(),
                deadline => self.run_for(deadline, &check),
            }
        }
    }

    /// Returns early if the deadline moves.
    fn run_for(&mut self, deadline: Nanos, check: impl Fn(Nanos)) {
        let race = self.race;
        let stands = || race.deadline.load(SeqCst) == deadline && !race.stopping.load(SeqCst);
        let sleep_until = |time| !self.bell.wait_until(time) && stands();
        if !sleep_until(self.plan.wake_for(deadline)) {
            return;
        }
        // On a busy machine no core halts, so a long spin gains nothing.
        let busy_wake = self.plan.busy_wake_for(deadline);
        let second_look = deadline.min(busy_wake).min(clock::now() + SECOND_LOOK);
        if self.is_machine_busy() && !sleep_until(second_look) {
            return;
        }
        if second_look < busy_wake && self.is_machine_busy() && !sleep_until(busy_wake) {
            return;
        }

        let woke = clock::now();
        if woke + LONG_SPIN < deadline {
            check(deadline);
        }
        clock::spin_until(deadline.saturating_sub(FINAL_SPIN), stands);
        if stands() {
            while clock::now() < deadline {
                std::hint::spin_loop();
            }
            check(deadline);
        }
        self.plan.note_spin(woke, clock::now().min(deadline));
        if stands() {
            self.bell.wait_until(clock::now() + RETRY);
        }
    }

    fn is_machine_busy(&self) -> bool {
        self.run_queue.as_ref().and_then(RunQueue::length).is_some_and(|length| length > self.cores)
    }
}
