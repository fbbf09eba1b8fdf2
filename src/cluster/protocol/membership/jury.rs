//! Giving out node keys: a member proposes one, and a majority of jurors must promise it.

use super::message::{Applicant, Message};
use super::record::{Record, Status};
use super::table::{Entry, MAX_MEMBERS, Table};
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::{Nanos, SECOND};
use crate::wire::client::Address;
use std::collections::{BTreeMap, BTreeSet};

/// A pledge that is not repeated for this long has been given up.
const CASE_LIFETIME: Nanos = 30 * SECOND;
const MAX_CASES: usize = 1024;

struct Case {
    applicant: Applicant,
    key: u32,
    granted_by: BTreeSet<Uid>,
    last_pledged: Nanos,
}

#[derive(Default)]
pub struct Jury {
    /// Keys promised to nodes that are not yet in the table. They must survive a restart.
    pub promises: BTreeMap<u32, Uid>,
    pub unsaved: bool,
    cases: BTreeMap<Uid, Case>,
}

pub enum Ruling {
    Granted(Applicant, u32),
    /// Proposals to send, and why the applicant must wait if it is more than a moment.
    Open(Vec<(Address, Message)>, Option<String>),
}

/// Whether a member's entry is one that the applicant takes the place of.
fn is_replaced_by(entry: &Entry, applicant: &Applicant) -> bool {
    let Record { uid, id, address, .. } = &*entry.record;
    *uid != applicant.uid
        && (*address == applicant.address || (*id == applicant.id && !entry.status.is_live()))
}

impl Jury {
    fn highest(&self, table: &Table) -> u32 {
        table
            .entries
            .values()
            .map(|entry| entry.record.key)
            .chain(self.promises.keys().copied())
            .max()
            .unwrap_or(0)
    }

    fn promise(&mut self, table: &Table, key: u32, applicant: Uid) -> bool {
        let taken = key == 0
            || table
                .entries
                .values()
                .any(|entry| entry.record.key == key && entry.record.uid != applicant);
        if taken || self.promises.get(&key).is_some_and(|&holder| holder != applicant) {
            return false;
        }
        self.promises
            .retain(|key, uid| table.entries.get(uid).is_none_or(|entry| entry.record.key != *key));
        if self.promises.len() >= MAX_MEMBERS {
            self.promises.pop_first();
        }
        self.unsaved |= self.promises.insert(key, applicant).is_none();
        true
    }

    pub fn vote(&mut self, table: &Table, key: u32, applicant: Uid) -> Message {
        let granted = self.promise(table, key, applicant);
        Message::Vote { key, applicant, granted, highest: self.highest(table) }
    }

    /// Promises the first free key above `above` here, ready to propose it.
    fn reserve(&mut self, table: &Table, above: u32, applicant: Uid) -> u32 {
        let mut key = above.max(self.highest(table)).wrapping_add(1);
        while !self.promise(table, key, applicant) {
            key = key.wrapping_add(1);
        }
        key
    }

    pub fn pledge(&mut self, now: Nanos, table: &Table, applicant: Applicant) -> Ruling {
        self.cases.retain(|_, case| now.saturating_sub(case.last_pledged) < CASE_LIFETIME);
        let namesake = table.entries.values().find(|entry| {
            let record = &entry.record;
            record.id == applicant.id
                && record.uid != applicant.uid
                && record.address != applicant.address
                && entry.status.is_live()
        });
        let uid = applicant.uid;
        if let Some(entry) = namesake.filter(|_| uid != table.me) {
            let reason = format!(
                "the id {} is in use by a live member at {}; choose another --id",
                applicant.id, entry.record.address
            );
            return Ruling::Open(vec![], Some(reason));
        } else if !self.cases.contains_key(&uid) {
            if table.entries.len() + self.cases.len() >= MAX_MEMBERS
                || self.cases.len() >= MAX_CASES
            {
                return Ruling::Open(
                    vec![],
                    Some(format!(
                        "the cluster is full (limit {MAX_MEMBERS} members, retired ones included)"
                    )),
                );
            }
            let key = self.reserve(table, 0, uid);
            self.cases.insert(
                uid,
                Case { applicant, key, granted_by: [table.me].into(), last_pledged: now },
            );
        } else if let Some(case) = self.cases.get_mut(&uid) {
            // It may have restarted on another address.
            (case.applicant, case.last_pledged) = (applicant, now);
        }
        self.rule(table, uid)
    }

    /// `None` if the vote changes nothing that anyone must hear of.
    pub fn count(
        &mut self,
        table: &Table,
        juror: Uid,
        (key, applicant): (u32, Uid),
        refusal: Option<u32>,
    ) -> Option<Ruling> {
        self.cases
            .get(&applicant)
            .filter(|case| case.key == key && !case.granted_by.contains(&juror))?;
        if matches!(self.rule(table, applicant), Ruling::Granted(..)) {
            return None;
        }
        let next = refusal.map(|highest| self.reserve(table, highest.max(key), applicant));
        let case = self.cases.get_mut(&applicant)?;
        match next {
            Some(next) => (case.key, case.granted_by) = (next, [table.me].into()),
            None => drop(case.granted_by.insert(juror)),
        }
        Some(self.rule(table, applicant))
            .filter(|ruling| next.is_some() || matches!(ruling, Ruling::Granted(..)))
    }

    pub fn close(&mut self, applicant: Uid) {
        self.cases.remove(&applicant);
    }

    fn rule(&self, table: &Table, applicant: Uid) -> Ruling {
        let Case { applicant, key, granted_by, .. } = &self.cases[&applicant];
        let sits = |entry: &&Entry| {
            entry.status != Status::Retired
                && !entry.record.replaced
                && !is_replaced_by(entry, applicant)
        };
        let jurors: Vec<_> = table.entries.values().filter(sits).collect();
        let (granted, asked): (Vec<&Entry>, Vec<&Entry>) =
            jurors.iter().partition(|entry| granted_by.contains(&entry.record.uid));
        let needed = jurors.len() / 2 + 1;
        if granted.len() >= needed {
            return Ruling::Granted(applicant.clone(), *key);
        }
        let reachable: Vec<_> = asked.into_iter().filter(|entry| entry.status.is_live()).collect();
        let present = granted.len() + reachable.len();
        let reason = (present < needed).then(|| {
            format!(
                "no majority: {present} of {} members are alive and {needed} must agree; start \
                 the others, or retire them",
                jurors.len()
            )
        });
        let propose = |entry: &Entry| {
            (entry.record.address.clone(), Message::Propose { key: *key, applicant: applicant.uid })
        };
        Ruling::Open(reachable.into_iter().map(propose).collect(), reason)
    }
}
