//! The leader's table of workers, kept in order of deadline. Pure: time comes in as an argument.

use super::Refused;
use crate::detect::{PeerMonitor, Settings, StallMeter, Transition};
use crate::os::clock::{MS, Nanos};
use crate::wire::message::WorkerPing;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

pub(crate) const DEFAULT_MAX_WORKERS: usize = 100_000;
pub(crate) const MAX_ID_BYTES: usize = 256;
const MAX_INTERVAL_MS: u64 = 86_400_000;

fn check_id(id: &str) -> Result<(), Refused> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) { Ok(()) } else { Err(Refused::BadId) }
}

/// Something that happened to one worker.
#[derive(Debug, PartialEq)]
pub(crate) enum WorkerEvent {
    Registered {
        generation: Option<u64>,
    },
    Restarted {
        from: u64,
        to: u64,
    },
    Heartbeat,
    /// It says that it pings less than three times a timeout.
    SlowInterval {
        interval: Nanos,
    },
    Left,
    /// Its deadline passed, and it was removed.
    Expired(Transition),
}

/// A worker, and when it last pinged.
pub(crate) struct LastPing {
    pub id: Arc<str>,
    pub at: Nanos,
}

/// A worker's place in the order of deadlines.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DeadlineKey {
    /// The deadline less the stall total. A stall adds the same to both, so it moves no key.
    due: i64,
    /// Keeps equal deadlines apart.
    registration: u64,
}

/// One registered worker.
struct WorkerEntry {
    id: Arc<str>,
    key: DeadlineKey,
    generation: Option<u64>,
    monitor: PeerMonitor,
}

impl WorkerEntry {
    fn last_ping_at(&self) -> Nanos {
        self.monitor.liveness.last_heartbeat().at
    }
}

/// The workers that a leader believes alive. A ping costs log n, and a check costs only what the
/// workers that expire cost.
pub(crate) struct WorkerTable {
    settings: Settings,
    pub max_workers: usize,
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
            workers: HashMap::new(),
            by_deadline: BTreeMap::new(),
            registrations: 0,
            stalls: StallMeter::new(&settings),
            warned: HashSet::new(),
        }
    }

    /// Says when the next check is due. Time past it in which nothing ran is a stall.
    pub(crate) fn expect_check(&mut self, at: Option<Nanos>) {
        self.stalls.expect_check(at);
    }

    pub(crate) fn ping(
        &mut self,
        now: Nanos,
        ping: &WorkerPing,
        mut report: impl FnMut(&Arc<str>, WorkerEvent),
    ) -> Result<(), Refused> {
        check_id(&ping.worker_id)?;
        self.stalls.notice(now);
        let Settings { timeout, check_interval, .. } = self.settings;
        let stated_interval = ping.hb_interval_ms.map(|ms| ms.clamp(1, MAX_INTERVAL_MS) * MS);
        let new_monitor = || {
            let interval = stated_interval.unwrap_or(self.settings.interval);
            PeerMonitor::new(
                &Settings { interval, ..self.settings },
                false,
                now,
                self.stalls.total(),
            )
        };
        let full = self.workers.len() >= self.max_workers;
        let entry = match self.workers.get_mut(&*ping.worker_id) {
            Some(entry) => {
                match entry.generation.zip(ping.generation) {
                    // A dying process's last ping says nothing about its successor.
                    Some((known, stale)) if stale < known => return Ok(()),
                    Some((from, to)) if to > from => {
                        entry.monitor = new_monitor();
                        report(&entry.id, WorkerEvent::Restarted { from, to });
                    }
                    _ => report(&entry.id, WorkerEvent::Heartbeat),
                }
                self.by_deadline.remove(&entry.key);
                entry
            }
            None if full => return Err(Refused::TableFull),
            None => {
                let id: Arc<str> = ping.worker_id.as_ref().into();
                report(&id, WorkerEvent::Registered { generation: ping.generation });
                self.registrations += 1;
                let entry = WorkerEntry {
                    id: id.clone(),
                    key: DeadlineKey { due: 0, registration: self.registrations },
                    generation: None,
                    monitor: new_monitor(),
                };
                self.workers.entry(id).or_insert(entry)
            }
        };
        entry.generation = ping.generation.or(entry.generation);
        entry.monitor.heartbeat(now.max(entry.last_ping_at()), ping.seq, self.stalls.total());
        // A backlog of old pings must not put the deadline in the past: the worker is there.
        entry.monitor.liveness.wait_at_least(check_interval.min(timeout));
        let deadline = entry.monitor.liveness.deadline(self.stalls.total()).unwrap_or(now);
        entry.key.due = deadline.min(i64::MAX as u64) as i64 - self.stalls.total().get() as i64;
        self.by_deadline.insert(entry.key, entry.id.clone());

        if let Some(interval) = stated_interval.filter(|interval| interval * 3 > timeout)
            && self.warned.len() < self.max_workers
            && self.warned.insert(entry.id.clone())
        {
            report(&entry.id, WorkerEvent::SlowInterval { interval });
        }
        Ok(())
    }

    /// True if the worker was removed.
    pub(crate) fn leave(
        &mut self,
        id: &str,
        generation: Option<u64>,
        mut report: impl FnMut(&Arc<str>, WorkerEvent),
    ) -> bool {
        let Some(entry) = self.workers.get(id) else { return false };
        match entry.generation.zip(generation) {
            Some((known, stale)) if stale < known => return false,
            Some((from, to)) if to > from => report(&entry.id, WorkerEvent::Restarted { from, to }),
            _ => {}
        }
        report(&entry.id, WorkerEvent::Left);
        self.by_deadline.remove(&entry.key);
        self.workers.remove(id);
        true
    }

    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        let (key, _) = self.by_deadline.first_key_value()?;
        Some(self.stalls.total().get().saturating_add_signed(key.due))
    }

    /// Removes the workers whose deadline has passed.
    pub(crate) fn expire(&mut self, now: Nanos, mut report: impl FnMut(&Arc<str>, WorkerEvent)) {
        self.stalls.notice(now);
        while self.next_deadline().is_some_and(|deadline| deadline <= now) {
            if let Some((_, id)) = self.by_deadline.pop_first()
                && let Some(mut entry) = self.workers.remove(&id)
            {
                let death = entry.monitor.liveness.check(now, self.stalls.total());
                debug_assert!(death.is_some(), "a worker's key and its monitor have one deadline");
                if let Some(death) = death {
                    report(&id, WorkerEvent::Expired(death));
                }
            }
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.workers.len()
    }

    pub(crate) fn last_heartbeat(&self, id: &str) -> Option<Nanos> {
        self.workers.get(id).map(WorkerEntry::last_ping_at)
    }

    pub(crate) fn list(&self) -> Vec<LastPing> {
        let row = |entry: &WorkerEntry| LastPing { id: entry.id.clone(), at: entry.last_ping_at() };
        self.workers.values().map(row).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::clock::SECOND;
    use std::time::Duration;

    fn table() -> WorkerTable {
        WorkerTable::new(Settings::new(Duration::from_secs(1), Duration::from_secs(3)), 2)
    }

    fn send(
        table: &mut WorkerTable,
        second: u64,
        ping: WorkerPing,
    ) -> Result<Vec<WorkerEvent>, Refused> {
        let mut reports = Vec::new();
        table.ping(second * SECOND, &ping, |_, report| reports.push(report)).map(|()| reports)
    }

    fn ping(
        table: &mut WorkerTable,
        second: u64,
        id: &str,
        generation: Option<u64>,
    ) -> Vec<WorkerEvent> {
        let ping = WorkerPing { worker_id: id.into(), generation, ..Default::default() };
        send(table, second, ping).unwrap()
    }

    fn dead(table: &mut WorkerTable, now: Nanos) -> Vec<String> {
        let mut ids = Vec::new();
        table.expire(now, |id, _| ids.push(id.to_string()));
        ids
    }

    #[test]
    fn only_the_silent_expire_once_and_a_later_ping_registers_afresh() {
        let mut table = table();
        ping(&mut table, 0, "a", None);
        ping(&mut table, 0, "b", None);
        ping(&mut table, 2, "b", None);
        assert!(dead(&mut table, 3 * SECOND - 1).is_empty());
        assert_eq!(dead(&mut table, 3 * SECOND), ["a"]);
        assert!(dead(&mut table, 4 * SECOND).is_empty());
        assert_eq!(ping(&mut table, 4, "a", None), [WorkerEvent::Registered { generation: None }]);
    }

    #[test]
    fn a_higher_generation_is_a_restart_and_a_lower_one_has_no_say() {
        let mut table = table();
        ping(&mut table, 0, "a", Some(5));
        assert_eq!(ping(&mut table, 1, "a", Some(6)), [WorkerEvent::Restarted { from: 5, to: 6 }]);
        assert!(!table.leave("a", Some(5), |_, _| {}));
        assert_eq!(ping(&mut table, 3, "a", Some(5)), []);
        assert_eq!(dead(&mut table, 4 * SECOND), ["a"]);
    }

    #[test]
    fn a_worker_that_left_raises_no_alarm() {
        let mut table = table();
        ping(&mut table, 0, "a", Some(5));
        assert!(table.leave("a", Some(5), |_, report| assert_eq!(report, WorkerEvent::Left)));
        assert!(dead(&mut table, 60 * SECOND).is_empty());
    }

    #[test]
    fn a_stall_is_forgiven_only_to_those_who_were_silent_through_it() {
        let mut table = table();
        ping(&mut table, 0, "before", None);
        table.expect_check(Some(SECOND));
        ping(&mut table, 11, "after", None);
        assert!(dead(&mut table, 11 * SECOND).is_empty());
        table.expect_check(None);
        assert_eq!(dead(&mut table, 13 * SECOND), ["before"]);
        assert_eq!(dead(&mut table, 14 * SECOND), ["after"]);
    }

    #[test]
    fn a_full_table_refuses_newcomers_only() {
        let mut table = table();
        ping(&mut table, 0, "a", None);
        ping(&mut table, 0, "b", None);
        let newcomer = WorkerPing { worker_id: "c".into(), ..Default::default() };
        assert_eq!(send(&mut table, 0, newcomer), Err(Refused::TableFull));
        assert_eq!(ping(&mut table, 1, "a", None), [WorkerEvent::Heartbeat]);
    }

    #[test]
    fn a_slow_worker_is_warned_about_once_even_across_its_deaths() {
        let mut table = table();
        let slow = || WorkerPing {
            worker_id: "a".into(),
            hb_interval_ms: Some(1001),
            ..Default::default()
        };
        assert!(
            send(&mut table, 0, slow())
                .unwrap()
                .contains(&WorkerEvent::SlowInterval { interval: 1001 * MS })
        );
        dead(&mut table, 5 * SECOND);
        assert_eq!(send(&mut table, 5, slow()).unwrap().len(), 1);
    }
}
