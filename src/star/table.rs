//! The leader's table of workers, kept in order of deadline. Pure: time comes in as an argument.

use super::Refused;
use crate::detect::{Estimator, Settings};
use crate::os::clock::{MS, Nanos};
use crate::wire::message::WorkerPing;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

pub const DEFAULT_MAX_WORKERS: usize = 100_000;
pub const MAX_ID_BYTES: usize = 256;
const MAX_INTERVAL_MS: u64 = 86_400_000;

fn check_id(id: &str) -> Result<(), Refused> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) { Ok(()) } else { Err(Refused::BadId) }
}

#[derive(Debug, PartialEq)]
pub enum Report {
    Registered { generation: Option<u64> },
    Restarted { from: u64, to: u64 },
    Heartbeat,
    SlowInterval { interval: Nanos },
    Left,
    Dead { overshoot: Nanos, silence: Nanos },
}

/// A deadline less the credit at the time it was set, and a number that keeps keys distinct.
type Place = (i64, u64);

struct Entry {
    id: Arc<str>,
    number: u64,
    due: i64,
    last: Nanos,
    generation: Option<u64>,
    estimator: Estimator,
}

pub struct Table {
    settings: Settings,
    pub max_workers: usize,
    workers: HashMap<Arc<str>, Entry>,
    order: BTreeMap<Place, Arc<str>>,
    registrations: u64,
    /// All the time forgiven so far. Raising it postpones every deadline at once.
    credit: Nanos,
    /// When the checker should have run by.
    expected: Option<Nanos>,
    warned: HashSet<Arc<str>>,
}

impl Table {
    pub fn new(settings: Settings, max_workers: usize) -> Self {
        let (workers, order, warned) = Default::default();
        Self {
            settings,
            max_workers,
            workers,
            order,
            registrations: 0,
            credit: 0,
            expected: None,
            warned,
        }
    }

    /// Says when the next check is due. Time past it in which nothing ran is a stall.
    pub fn expect_check(&mut self, at: Option<Nanos>) {
        self.expected = at;
    }

    /// Whoever comes first after a stall accounts for it; otherwise a worker that pings before the
    /// checker wakes would be forgiven time that passed before its ping.
    fn forgive_stall(&mut self, now: Nanos) {
        let late = self.expected.map_or(0, |expected| now.saturating_sub(expected));
        if self.settings.pause_guard && late >= self.settings.stall_threshold() {
            self.credit += late;
            self.expected = Some(now);
        }
    }

    pub fn ping(
        &mut self,
        now: Nanos,
        ping: &WorkerPing,
        mut report: impl FnMut(&Arc<str>, Report),
    ) -> Result<(), Refused> {
        check_id(&ping.worker_id)?;
        self.forgive_stall(now);
        let Settings { policy, timeout, .. } = self.settings;
        let told = ping.hb_interval_ms.map(|ms| ms.clamp(1, MAX_INTERVAL_MS) * MS);
        let estimator = || Estimator::new(policy, told.unwrap_or(self.settings.interval), timeout);
        let full = self.workers.len() >= self.max_workers;
        let entry = match self.workers.get_mut(&*ping.worker_id) {
            Some(entry) => {
                match entry.generation.zip(ping.generation) {
                    // A dying process's last ping says nothing about its successor.
                    Some((known, stale)) if stale < known => return Ok(()),
                    Some((from, to)) if to > from => {
                        entry.estimator = estimator();
                        report(&entry.id, Report::Restarted { from, to });
                    }
                    _ => report(&entry.id, Report::Heartbeat),
                }
                self.order.remove(&(entry.due, entry.number));
                entry
            }
            None if full => return Err(Refused::TableFull),
            None => {
                let id: Arc<str> = ping.worker_id.as_ref().into();
                report(&id, Report::Registered { generation: ping.generation });
                self.registrations += 1;
                let (number, estimator) = (self.registrations, estimator());
                let entry = Entry {
                    id: id.clone(),
                    number,
                    due: 0,
                    last: now,
                    generation: None,
                    estimator,
                };
                self.workers.entry(id).or_insert(entry)
            }
        };
        entry.generation = ping.generation.or(entry.generation);
        entry.last = now.max(entry.last);
        // A backlog of old pings must not put the deadline in the past: the worker is there.
        let deadline = entry
            .estimator
            .heard(entry.last, ping.seq)
            .max(entry.last + self.settings.check_interval.min(timeout));
        entry.due = deadline.min(i64::MAX as u64) as i64 - self.credit as i64;
        self.order.insert((entry.due, entry.number), entry.id.clone());
        if let Some(interval) = told.filter(|interval| interval * 3 > timeout)
            && self.warned.len() < self.max_workers
            && self.warned.insert(entry.id.clone())
        {
            report(&entry.id, Report::SlowInterval { interval });
        }
        Ok(())
    }

    /// True if the worker was removed.
    pub fn leave(
        &mut self,
        id: &str,
        generation: Option<u64>,
        mut report: impl FnMut(&Arc<str>, Report),
    ) -> bool {
        let Some(entry) = self.workers.get(id) else { return false };
        match entry.generation.zip(generation) {
            Some((known, stale)) if stale < known => return false,
            Some((from, to)) if to > from => report(&entry.id, Report::Restarted { from, to }),
            _ => {}
        }
        report(&entry.id, Report::Left);
        self.order.remove(&(entry.due, entry.number));
        self.workers.remove(id);
        true
    }

    pub fn next_deadline(&self) -> Option<Nanos> {
        let (&(due, _), _) = self.order.first_key_value()?;
        Some(self.credit.saturating_add_signed(due))
    }

    /// Removes the workers whose deadline has passed, at a cost that depends on them alone.
    pub fn expire(&mut self, now: Nanos, mut report: impl FnMut(&Arc<str>, Report)) {
        self.forgive_stall(now);
        while let Some(overshoot) = self.next_deadline().and_then(|due| now.checked_sub(due)) {
            if let Some(entry) = self.order.pop_first().and_then(|(_, id)| self.workers.remove(&id))
            {
                report(
                    &entry.id,
                    Report::Dead { overshoot, silence: now.saturating_sub(entry.last) },
                );
            }
        }
    }

    pub fn count(&self) -> usize {
        self.workers.len()
    }

    pub fn last_heartbeat(&self, id: &str) -> Option<Nanos> {
        self.workers.get(id).map(|entry| entry.last)
    }

    /// Each worker and its last heartbeat.
    pub fn list(&self) -> Vec<(Arc<str>, Nanos)> {
        self.workers.values().map(|entry| (entry.id.clone(), entry.last)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::clock::SECOND;
    use std::time::Duration;

    fn table() -> Table {
        Table::new(Settings::new(Duration::from_secs(1), Duration::from_secs(3)), 2)
    }

    fn send(table: &mut Table, second: u64, ping: WorkerPing) -> Result<Vec<Report>, Refused> {
        let mut reports = Vec::new();
        table.ping(second * SECOND, &ping, |_, report| reports.push(report)).map(|()| reports)
    }

    fn ping(table: &mut Table, second: u64, id: &str, generation: Option<u64>) -> Vec<Report> {
        let ping = WorkerPing { worker_id: id.into(), generation, ..Default::default() };
        send(table, second, ping).unwrap()
    }

    fn dead(table: &mut Table, now: Nanos) -> Vec<String> {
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
        assert_eq!(ping(&mut table, 4, "a", None), [Report::Registered { generation: None }]);
    }

    #[test]
    fn a_higher_generation_is_a_restart_and_a_lower_one_has_no_say() {
        let mut table = table();
        ping(&mut table, 0, "a", Some(5));
        assert_eq!(ping(&mut table, 1, "a", Some(6)), [Report::Restarted { from: 5, to: 6 }]);
        assert!(!table.leave("a", Some(5), |_, _| {}));
        assert_eq!(ping(&mut table, 3, "a", Some(5)), []);
        assert_eq!(dead(&mut table, 4 * SECOND), ["a"]);
    }

    #[test]
    fn a_worker_that_left_raises_no_alarm() {
        let mut table = table();
        ping(&mut table, 0, "a", Some(5));
        assert!(table.leave("a", Some(5), |_, report| assert_eq!(report, Report::Left)));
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
        assert_eq!(ping(&mut table, 1, "a", None), [Report::Heartbeat]);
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
                .contains(&Report::SlowInterval { interval: 1001 * MS })
        );
        dead(&mut table, 5 * SECOND);
        assert_eq!(send(&mut table, 5, slow()).unwrap().len(), 1);
    }
}
