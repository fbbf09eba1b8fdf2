//! A node with no cluster: find one, or make sure that there is none and found a new one.

use super::message::Applicant;
use super::seeds::{AddressFamilies, Seeds, UnresolvedName};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::time::{Nanos, SECOND};
use std::collections::{BTreeMap, BTreeSet};

pub const MAX_CANDIDATES: usize = 1024;
/// An older answer may come from a node that has since restarted and forgotten us.
const ANSWER_LIFETIME: Nanos = 2 * SECOND;
/// Once a member has answered, the other peers have this long to show that it is of the wrong cluster.
const TIME_TO_OBJECT: Nanos = 2 * SECOND;
const MAX_REASONS_SHOWN: usize = 5;

fn is_fresh(now: Nanos, at: Nanos) -> bool {
    now.saturating_sub(at) < ANSWER_LIFETIME
}

/// What a node said when it was asked whether it has a cluster.
pub(crate) struct PeerAnswer {
    pub at: Nanos,
    pub uid: Uid,
    pub id: String,
    /// `None` if it has no cluster.
    pub place: Option<Place>,
    /// Those that it waits for.
    pub peers: BTreeSet<Address>,
    /// A name that it waits for, and whose addresses it cannot tell.
    pub unresolved: Option<Address>,
}

/// A member's cluster, and its key there.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub cluster: Uid,
    pub key: u32,
}

/// Why a call brought no answer.
pub(crate) enum CallFailure {
    Refused(String),
    NoConnection { at: Nanos },
}

/// An address that is asked, and what has come of it.
#[derive(Default)]
struct Candidate {
    answer: Option<PeerAnswer>,
    /// Since that answer.
    failure: Option<CallFailure>,
}

/// A node that has asked this one.
struct Caller {
    uid: Uid,
    id: String,
    at: Nanos,
    /// Whether a seed name has ever listed its address.
    was_listed: bool,
}

/// What a node with no cluster should do next.
pub(crate) enum DiscoveryAction {
    FoundCluster,
    RequestJoin(Address),
    Wait(String),
}

/// The nodes that a node with no cluster asks: its seeds, whoever has called, and the nodes that
/// any of those wait for. Callers count so that two nodes which could each found a cluster learn of
/// each other, whatever their seeds.
///
/// A node passes on only what it knows at first hand. An address that is gone therefore cannot
/// circle among waiting nodes for ever.
pub(crate) struct Discovery {
    me: Applicant,
    /// The fewest nodes that may found a cluster, this one included.
    expected: usize,
    candidates: BTreeMap<Address, Candidate>,
    callers: BTreeMap<Address, Caller>,
    /// When a member of a cluster first answered.
    first_member_at: Option<Nanos>,
}

impl Discovery {
    pub(crate) fn new(me: Applicant, expected: usize, seeds: &Seeds) -> Self {
        let mut discovery = Self {
            me,
            expected,
            candidates: BTreeMap::new(),
            callers: BTreeMap::new(),
            first_member_at: None,
        };
        discovery.add(seeds, seeds.literals().iter().cloned());
        discovery
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.candidates.keys().cloned().collect()
    }

    /// Returns those that are new. A seed name is left out, because its addresses are asked.
    pub(crate) fn add(
        &mut self,
        seeds: &Seeds,
        addresses: impl IntoIterator<Item = Address>,
    ) -> Vec<Address> {
        let mut new = Vec::new();
        for address in addresses {
            let known = address == self.me.address
                || seeds.is_name(&address)
                || self.candidates.contains_key(&address);
            if !known && self.candidates.len() < MAX_CANDIDATES {
                self.candidates.insert(address.clone(), Candidate::default());
                new.push(address);
            }
        }
        new
    }

    /// Returns the caller's address, if it is new.
    pub(crate) fn called_by(&mut self, now: Nanos, seeds: &Seeds, who: Applicant) -> Vec<Address> {
        let Applicant { uid, id, address } = who;
        let known = self.callers.get(&address);
        if address != self.me.address && (known.is_some() || self.callers.len() < MAX_CANDIDATES) {
            let was_listed = known.is_some_and(|caller| caller.was_listed);
            self.callers.insert(address.clone(), Caller { uid, id, at: now, was_listed });
        }
        self.add(seeds, [address])
    }

    /// Returns the addresses in the answer that are new.
    pub(crate) fn answered(
        &mut self,
        seeds: &Seeds,
        address: &Address,
        mut answer: PeerAnswer,
    ) -> Vec<Address> {
        if !self.candidates.contains_key(address) {
            return Vec::new();
        }
        self.first_member_at = self.first_member_at.or(answer.place.map(|_| answer.at));
        let new = self.add(seeds, answer.peers.iter().cloned());
        // Every answer lists much the same addresses, so they share one copy of each.
        let shared = |peer| Some(self.candidates.get_key_value(peer)?.0.clone());
        answer.peers = answer.peers.iter().filter_map(shared).collect();
        self.candidates.insert(address.clone(), Candidate { answer: Some(answer), failure: None });
        new
    }

    pub(crate) fn knows_of_cluster(&self) -> bool {
        self.first_member_at.is_some()
    }

    pub(crate) fn failed(&mut self, address: &Address, failure: CallFailure) {
        if let Some(candidate) = self.candidates.get_mut(address) {
            candidate.failure = Some(failure);
        }
    }

    /// Drops the addresses that nothing points to any more. Silence alone drops none.
    pub(crate) fn forget_the_gone(&mut self, now: Nanos, seeds: &Seeds) {
        self.forget_gone_callers(now, seeds);
        let known = self.members_seen().chain(self.callers.keys());
        let mut wanted: BTreeSet<_> =
            known.chain(seeds.literals()).cloned().chain(seeds.listed()).collect();
        let mut unvisited: Vec<_> = wanted.iter().cloned().collect();
        while let Some(address) = unvisited.pop() {
            let peers = self.answer(&address).into_iter().flat_map(|answer| &answer.peers);
            unvisited.extend(peers.filter(|&peer| wanted.insert(peer.clone())).cloned());
        }
        self.candidates.retain(|address, _| wanted.contains(address));
        // Some may have found no room before.
        self.add(seeds, wanted);
    }

    /// A caller is gone when it has stopped calling, and either its seed name has dropped it or it
    /// now calls from another address.
    fn forget_gone_callers(&mut self, now: Nanos, seeds: &Seeds) {
        for (address, caller) in &mut self.callers {
            caller.was_listed |= seeds.name_of(address).is_some();
        }
        let has_moved = |old: &Caller| {
            let is_same = |new: &Caller| new.uid == old.uid || new.id == old.id;
            self.callers.values().any(|new| new.at > old.at && is_same(new))
        };
        let gone = self.callers.iter().filter(|(address, caller)| {
            let dropped = caller.was_listed && seeds.name_of(address).is_none();
            !is_fresh(now, caller.at) && (dropped || has_moved(caller))
        });
        let gone: BTreeSet<_> = gone.map(|(address, _)| address.clone()).collect();
        self.callers.retain(|address, _| !gone.contains(address));
    }

    /// Whoever has seen a cluster must not found another, wherever its members have gone.
    fn members_seen(&self) -> impl Iterator<Item = &Address> {
        let is_member = |answer: &PeerAnswer| answer.place.is_some();
        self.candidates.keys().filter(move |address| self.answer(address).is_some_and(is_member))
    }

    /// The seeds as written, the callers, and the members that have answered.
    pub(crate) fn first_hand(&self, seeds: &Seeds) -> Vec<Address> {
        let all: BTreeSet<_> =
            seeds.written().chain(self.callers.keys()).chain(self.members_seen()).collect();
        all.into_iter().cloned().collect()
    }

    /// The addresses of the seed names at which there may be another node.
    pub(crate) fn listed(&self, now: Nanos, seeds: &Seeds) -> Vec<Address> {
        let unused = self.unused_addresses(now, seeds);
        let is_own = |address: &Address| self.uid_at(now, address) == Some(self.me.uid);
        seeds.listed().filter(|address| !unused.contains(address) && !is_own(address)).collect()
    }

    fn answer(&self, address: &Address) -> Option<&PeerAnswer> {
        self.candidates.get(address)?.answer.as_ref()
    }

    fn fresh_answer(&self, now: Nanos, address: &Address) -> Option<&PeerAnswer> {
        self.answer(address).filter(|answer| is_fresh(now, answer.at))
    }

    fn uid_at(&self, now: Nanos, address: &Address) -> Option<Uid> {
        let own = (*address == self.me.address).then_some(self.me.uid);
        own.or(self.fresh_answer(now, address).map(|answer| answer.uid))
    }

    /// A name may list one host several times, as `localhost` does under IPv4 and IPv6, and a node
    /// may listen on only one address. Returns those that are taken for such unused ones.
    fn unused_addresses(&self, now: Nanos, seeds: &Seeds) -> BTreeSet<Address> {
        let of_name = |AddressFamilies { name, v4, v6 }| {
            self.unused_of_host(now, &name, &[&v4[..], &v6].concat())
                .or_else(|| self.unused_beside(now, &v4, &v6))
                .or_else(|| self.unused_beside(now, &v6, &v4))
        };
        let unused = seeds.families().filter_map(of_name).flatten();
        unused
            .filter(|at| !seeds.literals().contains(at) && !self.callers.contains_key(at))
            .collect()
    }

    /// A name that a node advertises as its own stands for that node alone.
    fn unused_of_host(&self, now: Nanos, name: &Address, all: &[Address]) -> Option<Vec<Address>> {
        let owner = self.callers.get(name)?.uid;
        let answers = all.iter().any(|address| self.uid_at(now, address) == Some(owner));
        answers.then(|| self.closed(now, all))
    }

    /// Those of `other` that take no connection, provided that all of `used` have answered and that
    /// nothing shows `other` to hold any further node.
    fn unused_beside(
        &self,
        now: Nanos,
        used: &[Address],
        other: &[Address],
    ) -> Option<Vec<Address>> {
        let nodes: BTreeSet<_> =
            used.iter().map(|address| self.uid_at(now, address)).collect::<Option<_>>()?;
        let mut answering = other.iter().filter_map(|address| self.uid_at(now, address));
        let mirrors = other.len() <= used.len() && answering.all(|uid| nodes.contains(&uid));
        mirrors.then(|| self.closed(now, other))
    }

    fn closed(&self, now: Nanos, addresses: &[Address]) -> Vec<Address> {
        let is_closed = |address: &&Address| {
            matches!(
                self.candidates.get(address),
                Some(Candidate { answer: None, failure: Some(CallFailure::NoConnection { at }) })
                    if is_fresh(now, *at)
            )
        };
        addresses.iter().filter(is_closed).cloned().collect()
    }

    fn explain_silence(&self, seeds: &Seeds, address: &Address) -> String {
        let lists_it = |answer: &&PeerAnswer| answer.peers.contains(address);
        let mut answers = self.candidates.values().flat_map(|candidate| &candidate.answer);
        let origin = if let Some(CallFailure::Refused(why)) = &self.candidates[address].failure {
            return format!("{address} refuses us ({why})");
        } else if seeds.literals().contains(address) {
            String::new()
        } else if let Some(name) = seeds.name_of(address) {
            format!(" (an address of {name})")
        } else if let Some(source) =
            answers.find(lists_it).filter(|_| !self.callers.contains_key(address))
        {
            format!(" (which {} waits for)", source.id)
        } else {
            " (met earlier; if it is gone for good, restart this node)".into()
        };
        format!("no answer from {address}{origin}")
    }

    /// Each thing that leaves it open whether a cluster exists.
    fn doubts(&self, now: Nanos, seeds: &Seeds) -> Vec<String> {
        let names = seeds
            .unresolved(now)
            .map(|UnresolvedName { name, why }| format!("cannot resolve {name} ({why})"));
        let unused = self.unused_addresses(now, seeds);
        let asked = self.candidates.keys().filter(|address| !unused.contains(address));
        let peers = asked.filter_map(|address| match self.fresh_answer(now, address) {
            None => Some(self.explain_silence(seeds, address)),
            // A name that this node has too is one that it looks up itself.
            Some(PeerAnswer { id, unresolved: Some(name), .. }) if !seeds.is_name(name) => {
                Some(format!("{id} cannot resolve {name}"))
            }
            Some(_) => None,
        });
        names.chain(peers).take(MAX_REASONS_SHOWN).collect()
    }

    /// Whether a peer that has not answered yet may still name another cluster.
    fn awaits_objections(&self, now: Nanos, seeds: &Seeds) -> bool {
        let is_pending = |it: &Candidate| it.answer.is_none() && it.failure.is_none();
        self.first_member_at.is_some_and(|at| now < at + TIME_TO_OBJECT)
            && (self.candidates.values().any(is_pending) || seeds.has_pending_lookup())
    }

    /// `turn` picks among the members that answered, so that a stuck one is passed over in time.
    pub(crate) fn next(&self, now: Nanos, seeds: &Seeds, turn: usize) -> DiscoveryAction {
        let mut members: Vec<_> = self
            .candidates
            .keys()
            .filter_map(|address| Some((self.fresh_answer(now, address)?.place?, address)))
            .collect();
        // Join requests that go to the same member do not compete for a key.
        members.sort();
        if let (Some((one, first)), Some((other, last))) = (members.first(), members.last()) {
            return if one.cluster != other.cluster {
                DiscoveryAction::Wait(format!(
                    "its peers {first} and {last} are in different clusters; mend --peers, or give \
                     the clusters and this node a --cluster_name"
                ))
            } else if self.awaits_objections(now, seeds) {
                DiscoveryAction::Wait("not all of its peers have answered yet".into())
            } else {
                DiscoveryAction::RequestJoin(members[turn % members.len()].1.clone())
            };
        }
        let answers = self.candidates.keys().filter_map(|address| self.fresh_answer(now, address));
        // By uid, so that a node counts once however many addresses it has.
        let mut nodes: BTreeMap<_, _> = answers.map(|answer| (answer.uid, &answer.id)).collect();
        nodes.insert(self.me.uid, &self.me.id);
        let mut reasons = Vec::new();
        if nodes.len() < self.expected {
            reasons.push(format!(
                "found {} of the {} nodes that --bootstrap_expect asks for",
                nodes.len(),
                self.expected
            ));
        }
        let doubts = self.doubts(now, seeds);
        if !doubts.is_empty() {
            reasons.push(format!(
                "{}; a cluster is founded only when every peer says that it has none",
                doubts.join(", ")
            ));
        }
        match nodes.into_iter().map(|(uid, id)| (id, uid)).min() {
            _ if !reasons.is_empty() => DiscoveryAction::Wait(reasons.join("; ")),
            Some((id, uid)) if uid != self.me.uid => {
                DiscoveryAction::Wait(format!("waiting for {id} to found the cluster"))
            }
            _ => DiscoveryAction::FoundCluster,
        }
    }
}
