//! The leader's table behind a lock, and the thread that checks it.

use super::Refused;
use super::table::{LastPing, WorkerEvent, WorkerTable};
use crate::base::histogram::{Histogram, Percentiles};
use crate::base::thread::{self, lock};
use crate::base::{mailbox::Mailbox, rng::Rng};
use crate::detect::{Evidence, Schedule, Settings, Sinks, Verdict, VerdictKind};
use crate::eventlog::{Event, Importance, name};
use crate::os::bell::Bell;
use crate::os::clock::{self, MS, Nanos, Stamp, US};
use crate::race::{Race, Racers};
use crate::wire::message::WorkerPing;
use crossbeam_channel::{Sender, bounded};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// A copy of the table, shared by all who asked for one at the same check.
type Listing = Arc<Vec<LastPing>>;

/// Takes workers' pings from any thread, and declares those that fall silent while its checker
/// runs.
pub(crate) struct Leader {
    settings: Settings,
    /// Held only for in-memory steps. Events are recorded under it, which keeps a death and the
    /// registration that follows it in order.
    table: Mutex<WorkerTable>,
    sinks: Sinks,
    listing_requests: Mailbox<Sender<Listing>>,
    stopping: AtomicBool,
    bell: Bell,
    race: Option<Arc<Race>>,
    checker: Mutex<Option<CheckerThreads>>,
}

/// The threads that run between `start` and `stop`.
struct CheckerThreads {
    checker: JoinHandle<Percentiles>,
    racers: Option<Racers>,
}

impl Leader {
    pub(crate) fn new(settings: Settings, max_workers: usize, sinks: Sinks) -> Arc<Self> {
        Arc::new(Self {
            settings,
            table: Mutex::new(WorkerTable::new(settings, max_workers)),
            sinks,
            listing_requests: Mailbox::new(256),
            stopping: false.into(),
            bell: Bell::new(),
            race: Race::for_settings(&settings),
            checker: Mutex::new(None),
        })
    }

    pub(crate) fn start(self: &Arc<Self>) -> io::Result<()> {
        let mut checker = lock(&self.checker);
        if checker.is_none() {
            self.stopping.store(false, SeqCst);
            let leader = self.clone();
            let racing = self.clone();
            let check = move |due| racing.change(|table, at| racing.expire(table, at, due));
            let racers = self.race.as_ref().map(|race| race.start(check)).transpose()?;
            let thread = thread::timing("checker", move || leader.check_until_stopped())?;
            *checker = Some(CheckerThreads { checker: thread, racers });
        }
        Ok(())
    }

    /// Returns how late the checker's wakes were, in microseconds.
    pub(crate) fn stop(&self) -> Percentiles {
        let mut checker = lock(&self.checker);
        self.stopping.store(true, SeqCst);
        self.bell.ring();
        let Some(threads) = checker.take() else { return Percentiles::default() };
        drop(threads.racers);
        threads.checker.join().unwrap_or_default()
    }

    pub(crate) fn is_running(&self) -> bool {
        lock(&self.checker).is_some()
    }

    pub(crate) fn ping(&self, ping: &WorkerPing) -> Result<(), Refused> {
        // Stamped under the lock, so that time never runs backwards for the table.
        self.change(|table, at| {
            table.ping(at.mono, ping, |id, report| self.record(at, id, report, 0))
        })
    }

    pub(crate) fn leave(&self, id: &str, generation: Option<u64>) -> bool {
        self.change(|table, at| {
            table.leave(id, generation, |id, report| self.record(at, id, report, 0))
        })
    }

    pub(crate) fn set_max_workers(&self, limit: usize) {
        lock(&self.table).max_workers = limit;
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.table).count()
    }

    pub(crate) fn last_heartbeat(&self, id: &str) -> Option<Nanos> {
        lock(&self.table).last_heartbeat(id)
    }

    /// Each worker and its last heartbeat. The checker makes the copy, at most once a check and for
    /// all who ask, so no client can hold the table's lock for long. `None` if too many ask.
    pub(crate) fn list(&self) -> Option<Listing> {
        if !self.is_running() {
            return Some(Arc::new(lock(&self.table).list()));
        }
        let (sender, answer) = bounded(1);
        self.listing_requests.put(sender, 0);
        answer
            .recv_timeout(
                Duration::from_nanos(self.settings.check_interval) + Duration::from_secs(5),
            )
            .ok()
    }

    fn change<T>(&self, step: impl FnOnce(&mut WorkerTable, Stamp) -> T) -> T {
        let mut table = lock(&self.table);
        let result = step(&mut table, Stamp::now());
        if let Some(race) = &self.race {
            race.set_deadline(table.next_deadline());
        }
        drop(table);
        self.sinks.events.flush();
        self.sinks.verdicts.wake();
        result
    }

    /// Declares the workers that are overdue, in a check that was planned for `due`.
    fn expire(&self, table: &mut WorkerTable, at: Stamp, due: Nanos) {
        let late = at.mono.saturating_sub(due);
        table.expire(at.mono, |id, report| self.record(at, id, report, late));
    }

    fn check_until_stopped(&self) -> Percentiles {
        let mut schedule = Schedule::new(&self.settings, clock::now(), Rng::from_entropy().bits());
        let mut plan = |table: &mut WorkerTable, now| {
            let wake = schedule.next(now, table.next_deadline());
            table.expect_check(Some(wake.at));
            wake
        };
        let mut lateness = Histogram::default();
        let mut wake = self.change(|table, at| plan(table, at.mono));
        while !self.stopping.load(SeqCst) {
            if self.bell.wait_exactly(wake.at, wake.spin) {
                continue;
            }
            wake = self.change(|table, at| {
                let late = at.mono.saturating_sub(wake.at);
                lateness.record(late / US);
                if self.settings.stall(wake.at, at.mono).is_some() {
                    let event = Event::new(name::OBSERVER_STALLED, at).micros("stalled_us", late);
                    self.sinks.events.record(Importance::Warning, event);
                }
                self.expire(table, at, wake.at);
                plan(table, at.mono)
            });
            self.answer_listings();
        }
        lock(&self.table).expect_check(None);
        self.answer_listings();
        lateness.percentiles()
    }

    fn answer_listings(&self) {
        // Gathered first, so that nobody gets a copy made before they asked.
        let askers: Vec<_> =
            std::iter::from_fn(|| self.listing_requests.take()).take(256).collect();
        if !askers.is_empty() {
            let listing = Arc::new(lock(&self.table).list());
            askers.iter().for_each(|asker| drop(asker.try_send(listing.clone())));
        }
    }

    /// `wake_late` is how late the check woke that found this; 0 if no check did.
    fn record(&self, at: Stamp, id: &Arc<str>, happened: WorkerEvent, wake_late: Nanos) {
        let Sinks { events, verdicts } = &self.sinks;
        let event = |name| Event::new(name, at).peer(id.clone());
        match happened {
            WorkerEvent::Heartbeat => events.record(Importance::Heartbeat, event("hb_ping_recv")),
            WorkerEvent::Registered { generation } => {
                let registered = event(name::WORKER_REGISTERED).with("generation", generation);
                events.record(Importance::Info, registered);
            }
            WorkerEvent::Left => events.record(Importance::Info, event(name::WORKER_LEFT)),
            WorkerEvent::Restarted { from, to } => {
                let evidence = Evidence::Generation { previous: from, current: to };
                let kind = VerdictKind::Restarted;
                verdicts.queue(&Verdict { peer: id.clone(), at, kind, evidence });
            }
            WorkerEvent::Expired(death) => {
                verdicts.queue(&Verdict::of(death, id.clone(), at, wake_late));
            }
            WorkerEvent::SlowInterval { interval } => {
                let interval_ms = interval / MS;
                let timeout_ms = self.settings.timeout / MS;
                let message = format!(
                    "worker {id} pings every {interval_ms} ms, over a third of the {timeout_ms} ms \
                     timeout; shorten its interval or raise the timeout"
                );
                let warning =
                    event("worker_interval_too_long").number("worker_interval_ms", interval_ms);
                events.record(Importance::Warning, warning.notice(message));
            }
        }
    }
}
