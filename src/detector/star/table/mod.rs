//! The leader's table of workers, kept in order of deadline. Pure: time comes in as an argument.

mod connections;
mod filling;
mod report;
mod runs;
#[cfg(test)]
mod tests;

pub(crate) use connections::{ConnectionId, Via};
pub use report::Refused;
pub(crate) use report::{KnownWorkers, ListedWorker, Listing, Standing, Subject, WorkerEvent};
pub(crate) use runs::{EndedRuns, run_name};

use crate::detect::{PeerMonitor, Settings, StallMeter, StallTotal};
use crate::wire::message::WorkerPing;
use crate::wire::serve::ClosedBy;
use connections::Connections;
use filling::Filling;
use kvnode_support::os::clock::{MS, Nanos, Stamp, US};
use kvnode_values::tags::Tags;
use kvnode_values::timing::MIN_INTERVAL_MS;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

pub(crate) const DEFAULT_MAX_WORKERS: usize = 100_000;
/// Two round trips across a continent.
const DEFAULT_CRASH_GRACE: Nanos = 250 * MS;
/// How long after a goodbye a ping of the same run may still be on its way.
const LATE_PING_MS: u64 = 5000;
/// A verdict waits this long at a time for a ping that may be unread, and at most so often. A connection
/// can be busy for ever with other things.
const UNREAD_WAIT: Nanos = 200 * US;
const MAX_UNREAD_WAITS: u16 = 250;
const MAX_ID_BYTES: usize = 256;

pub(super) fn check_id(id: &str) -> Result<(), Refused> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) { Ok(()) } else { Err(Refused::BadId) }
}

/// A worker's place in the order of deadlines.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DeadlineKey {
    /// The deadline less the stall total. A stall adds the same to both, so it moves no key.
    due: i64,
    /// Keeps equal deadlines apart.
    registration: u64,
}

impl DeadlineKey {
    fn moved_to(self, deadline: Nanos, stalls: &StallTotal) -> Self {
        Self { due: deadline.min(i64::MAX as u64) as i64 - stalls.get() as i64, ..self }
    }
}

/// One registered worker.
struct WorkerEntry {
    id: Arc<str>,
    key: DeadlineKey,
    generation: Option<u64>,
    tags: Tags,
    monitor: PeerMonitor,
    /// Whether `key` is the end of the grace, and not the monitor's deadline.
    in_grace: bool,
    /// When this run was last given up, before it came back.
    dismissed_ms: Option<u64>,
    /// That of its last ping.
    connection: Option<ConnectionId>,
    /// How often its verdict has waited since then.
    unread_waits: u16,
}

impl WorkerEntry {
    fn subject(&self) -> Subject<'_> {
        Subject { id: &self.id, generation: self.generation, tags: &self.tags }
    }

    fn last_ping_at(&self) -> Nanos {
        self.monitor.liveness.last_heartbeat().at
    }
}

/// The workers that a leader believes alive. A ping costs log n, and a check costs only what the
/// workers that expire cost.
pub(crate) struct WorkerTable {
    settings: Settings,
    pub max_workers: usize,
    pub crash_grace: Nanos,
    filling: Filling,
    /// A ping on a worker's spare connection can be read after its goodbye.
    goodbyes: EndedRuns,
    /// The runs that were declared dead or taken for restarted, and so have lost their tasks.
    dismissed: EndedRuns,
    /// Empty without crash evidence.
    connections: Connections,
    workers: HashMap<Arc<str>, WorkerEntry>,
    by_deadline: BTreeMap<DeadlineKey, Arc<str>>,
    registrations: u64,
    stalls: StallMeter,
    warned: HashSet<Arc<str>>,
}

impl WorkerTable {
    pub(crate) fn new(settings: Settings, max_workers: usize) -> Self {
        Self {
            settings,
            max_workers,
            crash_grace: DEFAULT_CRASH_GRACE,
            filling: Filling::default(),
            goodbyes: EndedRuns::default(),
            dismissed: EndedRuns::default(),
            connections: Connections::default(),
            workers: HashMap::new(),
            by_deadline: BTreeMap::new(),
            registrations: 0,
            stalls: StallMeter::new(&settings),
            warned: HashSet::new(),
        }
    }

    /// Takes the workers of an earlier run, before `start`.
    pub(crate) fn remember(&mut self, workers: KnownWorkers, dismissed: EndedRuns) {
        self.dismissed = dismissed;
        self.filling.remembered = workers;
    }

    /// Says that checks begin. Remembered workers have one timeout from the first call.
    pub(crate) fn start(&mut self, now: Nanos) {
        self.filling.begin(&self.settings, now, self.stalls.total());
        // A stall can come before the checker's thread has first run.
        self.expect_check(Some(now + self.settings.check_period()));
    }

    /// Says when the next check is due. Time past it in which nothing ran is a stall.
    pub(crate) fn expect_check(&mut self, at: Option<Nanos>) {
        self.stalls.expect_check(at);
    }

    pub(crate) fn ping(
        &mut self,
        Stamp { mono: now, wall_ms }: Stamp,
        ping: &WorkerPing,
        via: Option<Via>,
        mut report: impl FnMut(Subject, WorkerEvent),
    ) -> Result<Standing, Refused> {
        let id = &*ping.worker_id;
        check_id(id)?;
        self.stalls.notice(now);
        let timeout = self.settings.timeout;
        let stated_interval = ping.hb_interval_ms.map(|stated| stated.max(MIN_INTERVAL_MS).nanos());
        let new_monitor = || {
            let interval = stated_interval.unwrap_or(self.settings.interval);
            let settings = Settings { interval, ..self.settings };
            PeerMonitor::new(&settings, false, now, self.stalls.total())
        };
        let has_left = || {
            let left_ms = self.goodbyes.find(id, ping.generation).filter(|_| ping.holds_connection);
            left_ms.is_some_and(|left_ms| wall_ms.abs_diff(left_ms) < LATE_PING_MS)
        };
        let known = match self.generation_of(id) {
            None if has_left() => return Ok(Standing::Good),
            None if self.count() >= self.max_workers => return Err(Refused::TableFull),
            known => known.flatten(),
        };
        let mut restart = None;
        if let Some((from, to)) = known.zip(ping.generation).filter(|(from, to)| from != to) {
            // A lower generation is a new process too, whose clock went back, unless it is known to
            // be an old one.
            if has_left() {
                return Ok(Standing::Good);
            } else if let Some(at_ms) = self.dismissed.find(id, Some(to)) {
                return Ok(Standing::Superseded { at_ms, by: from });
            }
            self.dismissed.add(run_name(id, Some(from)), wall_ms);
            restart = Some(WorkerEvent::Restarted { from, to });
        }
        let generation = ping.generation.or(known);
        let entry = match self.workers.get_mut(id) {
            Some(entry) => {
                entry.generation = generation;
                if restart.is_some() {
                    entry.monitor = new_monitor();
                    entry.dismissed_ms = None;
                    entry.tags = ping.tags.get().cloned().unwrap_or_default();
                    self.connections.forget(id);
                }
                report(entry.subject(), restart.unwrap_or(WorkerEvent::Heartbeat));
                if let (None, Some(generation)) = (known, generation) {
                    report(entry.subject(), WorkerEvent::StatedGeneration { generation });
                }
                if let Some(tags) = ping.tags.get().filter(|&tags| *tags != entry.tags) {
                    entry.tags = tags.clone();
                    report(entry.subject(), WorkerEvent::TagsChanged);
                }
                self.by_deadline.remove(&entry.key);
                entry
            }
            None => {
                self.filling.remembered.remove(id);
                self.registrations += 1;
                let entry = WorkerEntry {
                    id: id.into(),
                    key: DeadlineKey { due: 0, registration: self.registrations },
                    generation,
                    tags: ping.tags.get().cloned().unwrap_or_default(),
                    monitor: new_monitor(),
                    in_grace: false,
                    dismissed_ms: self.dismissed.find(id, generation),
                    connection: None,
                    unread_waits: 0,
                };
                report(entry.subject(), restart.unwrap_or(WorkerEvent::Registered { generation }));
                self.workers.entry(entry.id.clone()).or_insert(entry)
            }
        };
        entry.in_grace = false;
        (entry.connection, entry.unread_waits) = (via.map(|via| via.connection), 0);
        let arrived = via.and_then(|via| via.arrived).unwrap_or(now);
        entry.monitor.heartbeat(arrived.max(entry.last_ping_at()), ping.seq, self.stalls.total());
        // A backlog of old pings must not put the deadline in the past: the worker is there.
        entry.monitor.liveness.wait_at_least(self.settings.check_period().min(timeout));
        let deadline = entry.monitor.liveness.deadline(self.stalls.total()).unwrap_or(now);
        entry.key = entry.key.moved_to(deadline, self.stalls.total());
        self.by_deadline.insert(entry.key, entry.id.clone());
        if self.settings.crash_evidence {
            self.connections.pinged(&entry.id, entry.connection, ping.holds_connection);
        }

        if let Some(interval) = stated_interval.filter(|interval| interval * 3 > timeout)
            && self.warned.len() < self.max_workers
            && self.warned.insert(entry.id.clone())
        {
            report(entry.subject(), WorkerEvent::SlowInterval { interval });
        }
        Ok(entry.dismissed_ms.map_or(Standing::Good, |at_ms| Standing::Dismissed { at_ms }))
    }

    /// `None` for a worker that is neither registered nor remembered.
    fn generation_of(&self, id: &str) -> Option<Option<u64>> {
        let registered = self.workers.get(id).map(|entry| entry.generation);
        registered.or_else(|| self.filling.remembered.get(id).copied())
    }

    /// Starts the grace of each worker for which this was the last connection. True if any has.
    pub(crate) fn closed(&mut self, now: Nanos, connection: ConnectionId, by: ClosedBy) -> bool {
        self.stalls.notice(now);
        let suspects = self.connections.closed(connection, by);
        for id in &suspects {
            let Some(entry) = self.workers.get_mut(id) else { continue };
            let key = entry.key.moved_to(now + self.crash_grace, self.stalls.total());
            if key < entry.key {
                self.by_deadline.remove(&entry.key);
                self.by_deadline.insert(key, id.clone());
                (entry.key, entry.in_grace) = (key, true);
            }
        }
        !suspects.is_empty()
    }

    /// True if the worker was removed.
    pub(crate) fn leave(
        &mut self,
        at: Stamp,
        id: &str,
        generation: Option<u64>,
        mut report: impl FnMut(Subject, WorkerEvent),
    ) -> bool {
        let Some(known) = self.generation_of(id) else { return false };
        let tags = self.workers.get(id).map(|entry| entry.tags.clone()).unwrap_or_default();
        let id = id.into();
        let subject = Subject { id: &id, generation: generation.or(known), tags: &tags };
        match known.zip(generation) {
            Some((known, stale)) if stale < known => return false,
            Some((known, old))
                if old != known && self.dismissed.find(&id, generation).is_some() =>
            {
                return false;
            }
            Some((from, to)) if to > from => {
                self.dismissed.add(run_name(&id, Some(from)), at.wall_ms);
                report(subject, WorkerEvent::Restarted { from, to });
            }
            _ => {}
        }
        report(subject, WorkerEvent::Left);
        if generation.is_some() {
            self.goodbyes.add(run_name(&id, generation), at.wall_ms);
        }
        self.filling.remembered.remove(&id);
        self.connections.forget(&id);
        if let Some(entry) = self.workers.remove(&id) {
            self.by_deadline.remove(&entry.key);
        }
        true
    }

    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        self.first_in_line().into_iter().chain(self.filling.deadline(self.stalls.total())).min()
    }

    /// The earliest deadline of a registered worker.
    fn first_in_line(&self) -> Option<Nanos> {
        let (key, _) = self.by_deadline.first_key_value()?;
        Some(self.stalls.total().get().saturating_add_signed(key.due))
    }

    /// Puts off the verdicts that are due by `now`, where the worker's connection has unread bytes.
    pub(crate) fn wait_for_unread(
        &mut self,
        now: Nanos,
        has_unread: impl Fn(ConnectionId) -> bool,
    ) {
        self.stalls.notice(now);
        let last_due =
            DeadlineKey { due: 0, registration: u64::MAX }.moved_to(now, self.stalls.total());
        let due: Vec<_> = self.by_deadline.range(..=last_due).map(|(_, id)| id.clone()).collect();
        for id in due {
            if let Some(entry) = self.workers.get_mut(&id)
                && entry.unread_waits < MAX_UNREAD_WAITS
                && entry.connection.is_some_and(&has_unread)
            {
                self.by_deadline.remove(&entry.key);
                entry.key = entry.key.moved_to(now + UNREAD_WAIT, self.stalls.total());
                entry.unread_waits += 1;
                self.by_deadline.insert(entry.key, id);
            }
        }
    }

    /// Removes the workers whose deadline has passed.
    pub(crate) fn expire(&mut self, at: Stamp, mut report: impl FnMut(Subject, WorkerEvent)) {
        let now = at.mono;
        self.stalls.notice(now);
        if let Some(death) = self.filling.check(now, self.stalls.total()) {
            for (id, generation) in std::mem::take(&mut self.filling.remembered) {
                self.dismissed.add(run_name(&id, generation), at.wall_ms);
                let subject = Subject { id: &id, generation, tags: &Tags::default() };
                report(subject, WorkerEvent::Expired(death));
            }
        }
        while self.first_in_line().is_some_and(|deadline| deadline <= now) {
            if let Some((_, id)) = self.by_deadline.pop_first()
                && let Some(mut entry) = self.workers.remove(&id)
            {
                self.connections.forget(&id);
                self.dismissed.add(run_name(&id, entry.generation), at.wall_ms);
                let liveness = &mut entry.monitor.liveness;
                let death = if entry.in_grace {
                    liveness.condemn(now).map(|silence| WorkerEvent::Crashed { silence })
                } else {
                    liveness.check(now, self.stalls.total()).map(WorkerEvent::Expired)
                };
                debug_assert!(death.is_some(), "a worker's key and its monitor have one deadline");
                if let Some(death) = death {
                    report(entry.subject(), death);
                }
            }
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.workers.len() + self.filling.remembered.len()
    }

    pub(crate) fn last_heartbeat(&self, id: &str) -> Option<Nanos> {
        self.workers.get(id).map(WorkerEntry::last_ping_at)
    }

    /// `position` is that of the feed of changes.
    pub(crate) fn list(&self, position: u64) -> Listing {
        let registered = self.workers.values().map(|entry| ListedWorker {
            id: entry.id.clone(),
            generation: entry.generation,
            at: entry.last_ping_at(),
            remembered: false,
            tags: entry.tags.clone(),
        });
        let workers = registered.chain(self.filling.list()).collect();
        Listing { workers, filling: !self.filling.is_over(), position }
    }
}
