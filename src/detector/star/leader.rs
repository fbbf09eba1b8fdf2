//! The leader's table behind a lock, and the thread that checks it.

use super::changes::{KEPT_CHANGES, RecentDeaths, WorkerChange};
use super::listings::ListingRequests;
use super::reporter::LeaderReporter;
use super::saver::{RunningSaver, Saver, SaverInbox};
use super::table::{ConnectionId, Listing, Refused, Standing, Via, WorkerTable};
use crate::detect::{CheckMode, Schedule, Settings, WakeTally};
use crate::eventlog::{Event, Importance};
use crate::metrics::{DeadPeer, MetricsText};
use crate::race::{Race, Racers};
use crate::sinks::Sinks;
use crate::wire::message::WorkerPing;
use crate::wire::serve::{ClosedBy, new_instance};
use kvnode_support::histogram::Percentiles;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, Nanos, SECOND, Stamp};
use kvnode_support::os::socket;
use kvnode_support::queue::event_feed::EventFeed;
use kvnode_support::thread::{self, lock};
use kvnode_values::rng::Rng;
use kvnode_values::tags::StatedTags;
use kvnode_values::text::clip;
use std::collections::HashMap;
use std::io;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// What a caller can make a leader warn of, again and again.
#[derive(Clone, Copy)]
pub(super) enum Warning {
    PeerRefused,
    IdConflict,
}

/// Takes workers' pings from any thread, and declares those that fall silent while its checker
/// runs.
pub struct Leader {
    settings: Settings,
    /// Held only for in-memory steps. Events are recorded under it, which keeps a death and the
    /// registration that follows it in order.
    table: Mutex<WorkerTable>,
    reporter: LeaderReporter,
    listings: ListingRequests,
    /// Kept by the feed's thread, so no timing thread takes this lock.
    deaths: Arc<Mutex<RecentDeaths>>,
    /// The `node` in its acks.
    pub(super) instance: String,
    connections: AtomicU64,
    /// In race mode, the sockets that carry pings. A checker never waits for the lock.
    sockets: Mutex<HashMap<ConnectionId, Arc<TcpStream>>>,
    stopping: AtomicBool,
    warned_of_tags: AtomicBool,
    /// For each kind of warning, when the next may be logged.
    next_warnings: [AtomicU64; 2],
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
    pub fn new(settings: Settings, max_workers: usize, sinks: Sinks) -> io::Result<Arc<Self>> {
        Self::reporting_to(settings, max_workers, sinks, None)
    }

    /// A leader that begins with the saver's workers, and has it save every change.
    pub fn with_saver(
        settings: Settings,
        max_workers: usize,
        sinks: Sinks,
        saver: Saver,
    ) -> io::Result<(Arc<Self>, RunningSaver)> {
        let leader = Self::reporting_to(settings, max_workers, sinks, Some(saver.inbox()))?;
        lock(&leader.table).remember(saver.workers(), saver.dismissed());
        let listed = leader.clone();
        Ok((leader, saver.start(move || listed.list())?))
    }

    fn reporting_to(
        settings: Settings,
        max_workers: usize,
        sinks: Sinks,
        saver: Option<Arc<SaverInbox>>,
    ) -> io::Result<Arc<Self>> {
        let deaths = Arc::<Mutex<RecentDeaths>>::default();
        let noted = deaths.clone();
        let meter = sinks.meter.clone();
        let changes = EventFeed::start(KEPT_CHANGES, move |change| {
            if lock(&noted).note(change) {
                meter.count_return();
            }
        })?;
        let changes = Arc::new(changes);
        let counted = changes.clone();
        sinks.meter.add_drop_counter("subscribers", move || counted.missed());
        Ok(Arc::new(Self {
            settings,
            table: Mutex::new(WorkerTable::new(settings, max_workers)),
            reporter: LeaderReporter { sinks, changes, saver, timeout: settings.timeout },
            listings: ListingRequests::new(),
            deaths,
            instance: new_instance(),
            connections: 0.into(),
            sockets: Mutex::default(),
            stopping: false.into(),
            warned_of_tags: false.into(),
            next_warnings: Default::default(),
            bell: Bell::new(),
            race: Race::for_settings(&settings),
            checker: Mutex::new(None),
        }))
    }

    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        let mut checker = lock(&self.checker);
        if checker.is_none() {
            self.stopping.store(false, SeqCst);
            self.change(|table, at| table.start(at.mono));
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
    pub fn stop(&self) -> Percentiles {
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

    pub(crate) fn ping(&self, ping: &WorkerPing, via: Option<Via>) -> Result<Standing, Refused> {
        self.reporter.sinks.meter.count_ping();
        if ping.tags == StatedTags::Foreign && !self.warned_of_tags.swap(true, SeqCst) {
            let event = Event::now("worker_tags_ignored").peer(clip(&ping.worker_id, 256));
            let warning = event.notice(StatedTags::FOREIGN_WARNING.into());
            self.reporter.sinks.events.record(Importance::Warning, warning);
        }
        // Stamped under the lock, so that time never runs backwards for the table.
        self.change(|table, at| {
            table.ping(at, ping, via, |worker, event| self.reporter.record(at, worker, event, 0))
        })
    }

    /// Logs at most one of each kind in ten seconds, since whoever causes one keeps trying.
    pub(super) fn warn(&self, kind: Warning, text: impl FnOnce() -> String) {
        let name = match kind {
            Warning::PeerRefused => "peer_refused",
            Warning::IdConflict => "worker_id_conflict",
        };
        let now = clock::now();
        let later = |due| (now >= due).then_some(now + 10 * SECOND);
        if self.next_warnings[kind as usize].fetch_update(SeqCst, SeqCst, later).is_ok() {
            self.reporter.sinks.events.emit(Importance::Warning, Event::now(name).notice(text()));
        }
    }

    pub(super) fn races(&self) -> bool {
        self.race.is_some()
    }

    /// For a connection's first ping. `closed` must follow.
    pub(super) fn new_connection(&self, socket: &Arc<TcpStream>) -> ConnectionId {
        let connection = ConnectionId(self.connections.fetch_add(1, SeqCst));
        if self.races() {
            lock(&self.sockets).insert(connection, socket.clone());
        }
        connection
    }

    /// Takes the end of a connection that has carried pings.
    pub(super) fn closed(&self, connection: ConnectionId, by: ClosedBy) {
        if self.races() {
            lock(&self.sockets).remove(&connection);
        }
        if self.settings.crash_evidence
            && self.change(|table, at| table.closed(at.mono, connection, by))
            && self.settings.check_mode == CheckMode::Deadline
        {
            // The grace may end before the wake that the checker has planned.
            self.bell.ring();
        }
    }

    pub(crate) fn leave(&self, id: &str, generation: Option<u64>) -> bool {
        self.change(|table, at| {
            table.leave(at, id, generation, |worker, event| {
                self.reporter.record(at, worker, event, 0)
            })
        })
    }

    pub(crate) fn set_max_workers(&self, limit: usize) {
        lock(&self.table).max_workers = limit;
    }

    pub fn set_crash_grace(&self, grace: Nanos) {
        lock(&self.table).crash_grace = grace;
    }

    pub fn count(&self) -> usize {
        lock(&self.table).count()
    }

    pub(crate) fn last_heartbeat(&self, id: &str) -> Option<Nanos> {
        lock(&self.table).last_heartbeat(id)
    }

    /// Each worker and its last heartbeat. The checker makes the copy, at most once a check and for
    /// all who ask, so no client can hold the table's lock for long. `None` if too many ask.
    pub(crate) fn list(&self) -> Option<Arc<Listing>> {
        if !self.is_running() {
            return Some(Arc::new(self.copy_table()));
        }
        self.listings.ask(clock::now() + self.settings.check_period() + 5 * SECOND)
    }

    /// Changes are published under the same lock, so the copy is exactly as of its position.
    pub(super) fn copy_table(&self) -> Listing {
        let table = lock(&self.table);
        table.list(self.changes().position())
    }

    pub(super) fn changes(&self) -> &EventFeed<WorkerChange> {
        &self.reporter.changes
    }

    pub fn render_metrics(&self, text: &mut MetricsText) {
        text.single("workers", "Workers in the table.", self.count());
        text.single("subscribers", "Clients that wait for events.", self.changes().subscribers());
        let mut deaths = lock(&self.deaths);
        let dead = deaths.list(clock::now()).map(|(id, cause)| DeadPeer { id, cause });
        self.reporter.sinks.meter.render(text, dead);
    }

    fn change<T>(&self, step: impl FnOnce(&mut WorkerTable, Stamp) -> T) -> T {
        let mut table = lock(&self.table);
        let result = step(&mut table, clock::stamp());
        if let Some(race) = &self.race {
            race.set_deadline(table.next_deadline());
        }
        drop(table);
        self.reporter.flush();
        result
    }

    /// Declares the workers that are overdue, in a check that was planned for `due`.
    fn expire(&self, table: &mut WorkerTable, at: Stamp, due: Nanos) {
        if self.races() {
            table.wait_for_unread(at.mono, |connection| {
                let Ok(sockets) = self.sockets.try_lock() else { return true };
                sockets.get(&connection).is_some_and(|socket| socket::unread_bytes(socket) > 0)
            });
        }
        let late = at.mono.saturating_sub(due);
        table.expire(at, |worker, event| self.reporter.record(at, worker, event, late));
    }

    fn check_until_stopped(&self) -> Percentiles {
        let mut schedule = Schedule::new(&self.settings, clock::now(), Rng::from_entropy().bits());
        let mut check = |table: &mut WorkerTable, at: Stamp, due: Nanos| {
            self.expire(table, at, due);
            self.reporter.watch_disk(at);
            let wake = schedule.next(at.mono, table.next_deadline());
            table.expect_check(Some(wake.at));
            wake
        };
        let mut lateness = WakeTally::new(&self.settings, &self.reporter.sinks.meter);
        let mut wake = self.change(|table, at| check(table, at, at.mono));
        loop {
            let rung = self.bell.wait_exactly(wake.at, wake.spin);
            if self.stopping.load(SeqCst) {
                break;
            }
            wake = self.change(|table, at| {
                if let Some(stall) = lateness.record(wake.at, at, rung) {
                    self.reporter.sinks.events.record(Importance::Warning, stall);
                }
                check(table, at, wake.at)
            });
            self.answer_listings();
        }
        lock(&self.table).expect_check(None);
        self.answer_listings();
        lateness.percentiles()
    }

    fn answer_listings(&self) {
        self.listings.answer(|| self.copy_table());
    }
}
