//! Giving out node keys: a member proposes one, and a majority of the members must promise it.

use super::message::{Applicant, MembershipMessage};
use super::record::MemberRecord;
use super::table::{MAX_MEMBERS, MemberTable, TableEntry};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::time::{Nanos, SECOND};
use std::collections::{BTreeMap, BTreeSet};

/// A request that is not repeated for this long has been given up.
const PROPOSAL_LIFETIME: Nanos = 30 * SECOND;
const MAX_PROPOSALS: usize = 1024;
/// An applicant keeps only the first 1,024 bytes of a reason.
const MAX_NAMED_BYTES: usize = 560;
const MAX_NAMED: usize = 64;

/// A key that this node has proposed for an applicant, and who has promised it so far.
struct Proposal {
    applicant: Applicant,
    key: u32,
    granted_by: BTreeSet<Uid>,
    last_requested: Nanos,
}

/// This node's part in the quorum vote on node keys, as proposer and as voter. It does not promise
/// a key that another node holds or has been promised.
#[derive(Default)]
pub(crate) struct KeyQuorum {
    /// Keys promised to nodes that are not yet in the table. They must survive a restart.
    pub promises: BTreeMap<u32, Uid>,
    pub unsaved: bool,
    proposals: BTreeMap<Uid, Proposal>,
}

/// Where an applicant's request for a key stands.
pub(crate) enum VoteOutcome {
    Granted(Applicant, u32),
    Pending {
        /// Who is still to be asked for a promise.
        ask: Vec<Address>,
        key: u32,
        applicant: Uid,
        /// Why the applicant must wait, if it is for more than a moment.
        reason: Option<String>,
    },
    /// It cannot apply now, and why.
    Refused(String),
}

/// Whether a member's entry is one that the applicant takes the place of.
fn is_replaced_by(entry: &TableEntry, applicant: &Applicant) -> bool {
    let MemberRecord { uid, id, address, .. } = &*entry.record;
    *uid != applicant.uid
        && (*address == applicant.address || (*id == applicant.id && !entry.status.is_live()))
}

/// What an operator types to retire members, or as many of them as fit in a reason.
fn retire_command(table: &MemberTable, members: &[&TableEntry]) -> String {
    let name = |entry: &&TableEntry| {
        let MemberRecord { id, uid, .. } = &*entry.record;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.:/@".contains(&byte);
        let is_safe_in_a_shell = !id.starts_with('-') && id.bytes().all(is_plain);
        let is_unique = table.entries.values().filter(|other| other.record.id == *id).count() == 1;
        if is_safe_in_a_shell && is_unique { id.clone() } else { uid.to_string() }
    };
    let mut names: Vec<_> = members.iter().take(MAX_NAMED).map(name).collect();
    names.sort();
    while names.iter().map(|name| name.len() + 1).sum::<usize>() > MAX_NAMED_BYTES {
        names.pop();
    }
    format!(
        "fdlab members retire {} --force --addr '{}'",
        names.join(" "),
        table.own().record.address
    )
}

impl KeyQuorum {
    fn highest(&self, table: &MemberTable) -> u32 {
        table
            .entries
            .values()
            .map(|entry| entry.record.key)
            .chain(self.promises.keys().copied())
            .max()
            .unwrap_or(0)
    }

    fn promise(&mut self, table: &MemberTable, key: u32, applicant: Uid) -> bool {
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

    pub(crate) fn vote(
        &mut self,
        table: &MemberTable,
        key: u32,
        applicant: Uid,
    ) -> MembershipMessage {
        let granted = self.promise(table, key, applicant);
        MembershipMessage::Vote { key, applicant, granted, highest: self.highest(table) }
    }

    /// Promises the first free key above `above` here, ready to propose it.
    fn reserve(&mut self, table: &MemberTable, above: u32, applicant: Uid) -> u32 {
        let mut key = above.max(self.highest(table)).wrapping_add(1);
        while !self.promise(table, key, applicant) {
            key = key.wrapping_add(1);
        }
        key
    }

    pub(crate) fn request_key(
        &mut self,
        now: Nanos,
        table: &MemberTable,
        applicant: Applicant,
    ) -> VoteOutcome {
        self.proposals
            .retain(|_, proposal| now.saturating_sub(proposal.last_requested) < PROPOSAL_LIFETIME);
        let same_id = table.entries.values().find(|entry| {
            let record = &entry.record;
            record.id == applicant.id
                && record.uid != applicant.uid
                && record.address != applicant.address
                && entry.status.is_live()
        });
        let uid = applicant.uid;
        if let Some(entry) = same_id.filter(|_| uid != table.me) {
            let reason = format!(
                "the id {} is in use by a live member at {}; choose another --id",
                applicant.id, entry.record.address
            );
            return VoteOutcome::Refused(reason);
        } else if !self.proposals.contains_key(&uid) {
            if table.entries.len() + self.proposals.len() >= MAX_MEMBERS
                || self.proposals.len() >= MAX_PROPOSALS
            {
                return VoteOutcome::Refused(format!(
                    "the cluster is full (limit {MAX_MEMBERS} members, retired ones included)"
                ));
            }
            let key = self.reserve(table, 0, uid);
            self.proposals.insert(
                uid,
                Proposal { applicant, key, granted_by: [table.me].into(), last_requested: now },
            );
        } else if let Some(proposal) = self.proposals.get_mut(&uid) {
            // It may have restarted on another address.
            proposal.applicant = applicant;
            proposal.last_requested = now;
        }
        self.tally(table, uid)
    }

    /// Counts a vote; `refusal` is the highest key that a voter who refuses knows of. `None` if the
    /// vote changes nothing that anyone must hear of.
    pub(crate) fn count(
        &mut self,
        table: &MemberTable,
        voter: Uid,
        key: u32,
        applicant: Uid,
        refusal: Option<u32>,
    ) -> Option<VoteOutcome> {
        let proposal = self.proposals.get(&applicant)?;
        if proposal.key != key || proposal.granted_by.contains(&voter) {
            return None;
        }
        if matches!(self.tally(table, applicant), VoteOutcome::Granted(..)) {
            return None;
        }
        let next = refusal.map(|highest| self.reserve(table, highest.max(key), applicant));
        let proposal = self.proposals.get_mut(&applicant)?;
        if let Some(next) = next {
            proposal.key = next;
            proposal.granted_by = [table.me].into();
        } else {
            proposal.granted_by.insert(voter);
        }
        let outcome = self.tally(table, applicant);
        let is_news = next.is_some() || matches!(outcome, VoteOutcome::Granted(..));
        is_news.then_some(outcome)
    }

    pub(crate) fn close(&mut self, applicant: Uid) {
        self.proposals.remove(&applicant);
    }

    fn tally(&self, table: &MemberTable, applicant: Uid) -> VoteOutcome {
        let Proposal { applicant, key, granted_by, .. } = &self.proposals[&applicant];
        let has_vote =
            |entry: &&TableEntry| !entry.record.is_gone() && !is_replaced_by(entry, applicant);
        let voters: Vec<_> = table.entries.values().filter(has_vote).collect();
        let (granted, asked): (Vec<&TableEntry>, Vec<&TableEntry>) =
            voters.iter().partition(|entry| granted_by.contains(&entry.record.uid));
        let needed = voters.len() / 2 + 1;
        if granted.len() >= needed {
            return VoteOutcome::Granted(applicant.clone(), *key);
        }
        let (reachable, absent): (Vec<_>, Vec<_>) =
            asked.into_iter().partition(|entry| entry.status.is_live());
        let present = granted.len() + reachable.len();
        let reason = (present < needed).then(|| {
            format!(
                "no majority: {present} of {} members are alive and {needed} must agree; start \
                 the others, or retire those that are gone for good: {}",
                voters.len(),
                retire_command(table, &absent)
            )
        });
        let ask = reachable.into_iter().map(|entry| entry.record.address.clone()).collect();
        VoteOutcome::Pending { ask, key: *key, applicant: applicant.uid, reason }
    }
}
