//! The racers that wake for a deadline.
//!
//! On an idle machine the delay is the wake of a halted core. So while a core is free, two of them
//! wake well ahead of the deadline and spin.

use super::crew::{Cores, Crew};
use super::plan::{DeadlinePlan, RACERS};
use super::racer::Racer;
use crate::detect::Settings;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::Nanos;
use kvnode_support::thread;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;

pub(super) const NO_DEADLINE: Nanos = Nanos::MAX;

/// The deadline that the racers wake for. It only says when to look: whether a peer is dead is for
/// the check to decide, so a stale deadline here can never cause an early verdict.
pub(crate) struct Race {
    pub(super) plan: DeadlinePlan,
    pub(super) deadline: AtomicU64,
    pub(super) stopping: AtomicBool,
    pub(super) bells: [Bell; RACERS],
}

impl Race {
    /// `None` unless the settings ask for race mode.
    pub(crate) fn for_settings(settings: &Settings) -> Option<Arc<Self>> {
        Crew::for_settings(settings).map(|crew| Self::new(DeadlinePlan::new(settings, crew)))
    }

    fn new(plan: DeadlinePlan) -> Arc<Self> {
        let bells = Default::default();
        Arc::new(Self { plan, deadline: NO_DEADLINE.into(), stopping: false.into(), bells })
    }

    /// Sets the next deadline. A later one, as after each heartbeat, wakes nobody: each racer finds
    /// it when it wakes for the earlier one.
    pub(crate) fn set_deadline(&self, deadline: Option<Nanos>) {
        let deadline = deadline.unwrap_or(NO_DEADLINE);
        if deadline < self.deadline.swap(deadline, SeqCst) {
            self.bells.iter().for_each(Bell::ring);
        }
    }

    /// Starts the racers, pinned in turn to the cores that the caller may use. Each calls `check`
    /// with the deadline that it woke for, and `check` sets the next one.
    pub(crate) fn start(
        self: &Arc<Self>,
        check: impl Fn(Nanos) + Clone + Send + 'static,
    ) -> io::Result<Racers> {
        self.stopping.store(false, SeqCst);
        let cores = Cores::allowed();
        let mut racers = Racers { race: self.clone(), threads: Vec::new() };
        for index in 0..RACERS {
            let cores = cores.clone();
            let race = self.clone();
            let check = check.clone();
            racers.threads.push(thread::timing("racer", move || {
                let Some(racer) = Racer::new(&race, index, cores.count()) else { return };
                cores.pin(index);
                racer.run(check);
            })?);
        }
        Ok(racers)
    }
}

/// The racers' threads. Dropping this ends them, and waits until none can declare any more.
pub(crate) struct Racers {
    race: Arc<Race>,
    threads: Vec<JoinHandle<()>>,
}

impl Drop for Racers {
    fn drop(&mut self) {
        self.race.stopping.store(true, SeqCst);
        self.race.bells.iter().for_each(Bell::ring);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::{self, MS, SECOND};
    use std::sync::mpsc;
    use std::time::Duration;

    #[test]
    fn racers_come_for_each_deadline_whichever_way_it_moved() {
        let race = Race::new(DeadlinePlan { spin: MS, sleepers: 6 });
        let (sender, checks) = mpsc::channel();
        let racers = race.start(move |due| sender.send([due, clock::now()]).unwrap()).unwrap();
        for round in 0..20 {
            // Even rounds move the deadline earlier, and odd ones later.
            let deadline = clock::now() + 4 * MS;
            let first = if round % 2 == 0 { deadline + 3600 * SECOND } else { deadline - 2 * MS };
            race.set_deadline(Some(first));
            race.set_deadline(Some(deadline));
            loop {
                let [due, now] = checks.recv_timeout(Duration::from_secs(60)).unwrap();
                if due == deadline && now >= due {
                    break;
                }
            }
            race.set_deadline(None);
        }
        drop(racers);
        checks.try_iter().for_each(drop);
        assert_eq!(checks.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}
