//! A node with no cluster: find one, or make sure that there is none and found a new one.

use super::message::Applicant;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::{Nanos, SECOND};
use crate::wire::client::Address;
use std::collections::BTreeMap;

const MAX_CANDIDATES: usize = 1024;
/// An older answer may come from a node that has since restarted and forgotten us.
const ANSWER_LIFETIME: Nanos = 2 * SECOND;

/// What a node said when it was asked whether it has a cluster.
pub(crate) struct PeerAnswer {
    pub at: Nanos,
    pub uid: Uid,
    pub id: String,
    /// Its key; `None` if it has no cluster.
    pub key: Option<u32>,
}

/// What a node with no cluster should do next.
pub(crate) enum DiscoveryAction {
    FoundCluster,
    RequestJoin(Address),
    Wait(String),
}

/// The nodes that a node with no cluster asks: its seeds, the nodes that they list, and whoever has
/// called. Callers count so that two nodes which could each found a cluster learn of each other,
/// whatever their seeds.
pub(crate) struct Discovery {
    answers: BTreeMap<Address, Option<PeerAnswer>>,
    seeds: Vec<Address>,
    refusals: BTreeMap<Address, String>,
}

impl Discovery {
    pub(crate) fn new(seeds: &[Address]) -> Self {
        let answers = seeds.iter().map(|seed| (seed.clone(), None)).collect();
        Self { answers, seeds: seeds.into(), refusals: BTreeMap::new() }
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.answers.keys().cloned().collect()
    }

    /// True if it is new.
    pub(crate) fn add(&mut self, address: &Address) -> bool {
        let is_new = self.answers.len() < MAX_CANDIDATES && !self.answers.contains_key(address);
        if is_new {
            self.answers.insert(address.clone(), None);
        }
        is_new
    }

    pub(crate) fn answered(&mut self, address: &Address, answer: PeerAnswer) {
        if let Some(place) = self.answers.get_mut(address) {
            *place = Some(answer);
            self.refusals.remove(address);
        }
    }

    pub(crate) fn refused(&mut self, address: &Address, why: String) {
        if self.answers.contains_key(address) {
            self.refusals.insert(address.clone(), why);
        }
    }

    fn explain_silence(&self, address: &Address) -> String {
        match self.refusals.get(address) {
            Some(why) => format!("{address} refuses us ({why})"),
            None if self.seeds.contains(address) => format!("no answer from {address}"),
            // Waiting nodes tell each other whom they wait for, so a wrong address survives a
            // rolling restart.
            None => format!(
                "no answer from {address} (learnt from another node; if it is wrong, stop all \
                 waiting nodes together)"
            ),
        }
    }

    pub(crate) fn knows_of_cluster(&self, now: Nanos) -> bool {
        self.answers
            .values()
            .flatten()
            .any(|answer| answer.key.is_some() && now.saturating_sub(answer.at) < ANSWER_LIFETIME)
    }

    /// `turn` picks among the members that answered, so that a stuck one is passed over in time.
    pub(crate) fn next(&self, now: Nanos, me: &Applicant, turn: usize) -> DiscoveryAction {
        let others = || self.answers.iter().filter(|(address, _)| **address != me.address);
        let fresh = |answer: &&PeerAnswer| now.saturating_sub(answer.at) < ANSWER_LIFETIME;
        let mut members: Vec<_> = others()
            .filter_map(|(address, answer)| Some((answer.as_ref().filter(fresh)?.key?, address)))
            .collect();
        // Join requests that go to the same member do not compete for a key.
        members.sort();
        if !members.is_empty() {
            return DiscoveryAction::RequestJoin(members[turn % members.len()].1.clone());
        }
        let silent = others().filter(|(_, answer)| answer.as_ref().filter(fresh).is_none());
        let silent: Vec<_> =
            silent.map(|(address, _)| self.explain_silence(address)).take(5).collect();
        if !silent.is_empty() {
            return DiscoveryAction::Wait(format!(
                "{}; a cluster is founded only when every peer says that it has none",
                silent.join(", ")
            ));
        }
        match others()
            .filter_map(|(_, answer)| answer.as_ref())
            .map(|answer| (&answer.id, answer.uid))
            .min()
        {
            Some(lowest) if lowest < (&me.id, me.uid) => {
                DiscoveryAction::Wait(format!("waiting for {} to found the cluster", lowest.0))
            }
            _ => DiscoveryAction::FoundCluster,
        }
    }
}
