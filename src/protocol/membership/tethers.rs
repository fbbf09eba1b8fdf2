//! Tethers: the idle connections that a member holds to its watchers.
//!
//! A refusal shows only that nothing listens at an address, as when a proxy restarts. A crashed
//! process also loses the connections that it opened, so an open tether vouches for its member.

use super::MembershipOutput;
use super::message::MembershipMessage;
use super::table::MemberTable;
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The process that holds a tether.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TetherOwner {
    /// The member.
    pub uid: Uid,
    /// Its run.
    pub generation: u64,
}

/// What has become of a tether to this node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TetherEvent {
    /// Its owner has connected.
    Opened,
    /// It has closed, and it ran straight from its owner, so the cause is at the other end.
    Broke,
    /// It has closed, and something stood between the two ends. That says nothing of its owner.
    Cut,
}

/// The tethers that this node holds, and those that others hold to it.
#[derive(Default)]
pub(super) struct Tethers {
    /// The generation of each watcher that this node is tethered to.
    held: BTreeMap<Uid, u64>,
    /// This node's own generation, which those tethers state.
    generation: u64,
    /// How many each has open to this node: a new one can come before the old one's close.
    open: BTreeMap<TetherOwner, usize>,
}

impl Tethers {
    pub(super) fn is_open(&self, owner: TetherOwner) -> bool {
        self.open.contains_key(&owner)
    }

    pub(super) fn note(&mut self, owner: TetherOwner, event: TetherEvent) {
        let count = self.open.entry(owner).or_default();
        *count = if event == TetherEvent::Opened { *count + 1 } else { count.saturating_sub(1) };
        if *count == 0 {
            self.open.remove(&owner);
        }
    }

    /// Holds a tether to each of this node's watchers that has a use for one.
    pub(super) fn arrange(&mut self, table: &MemberTable, out: &mut Vec<MembershipOutput>) {
        let owner = TetherOwner { uid: table.me, generation: table.own().record.generation };
        let wanted: BTreeMap<_, _> = table
            .watchers_of(table.me)
            .filter(|watcher| watcher.record.crash_evidence && table.own().record.crash_evidence)
            .map(|watcher| (watcher.record.uid, &watcher.record))
            .collect();
        let same_owner =
            std::mem::replace(&mut self.generation, owner.generation) == owner.generation;
        self.held.retain(|&watcher, generation| {
            let is_current = wanted.get(&watcher).is_some_and(|now| now.generation == *generation);
            if !(same_owner && is_current) {
                out.push(MembershipOutput::Untether { watcher, goodbye: None });
            }
            same_owner && is_current
        });
        for (watcher, record) in wanted {
            if self.held.insert(watcher, record.generation).is_none() {
                let address = record.address.clone();
                out.push(MembershipOutput::Tether { watcher, address, owner });
            }
        }
    }

    /// Lets go of all. A goodbye on the tether itself cannot be overtaken by its close, however late
    /// the watcher reads it.
    pub(super) fn release(&mut self, goodbye: &MembershipMessage, out: &mut Vec<MembershipOutput>) {
        let untether =
            |watcher| MembershipOutput::Untether { watcher, goodbye: Some(goodbye.clone()) };
        out.extend(std::mem::take(&mut self.held).into_keys().map(untether));
    }
}
