//! Conditional writes, and the council of up to five members that decides them.
//!
//! Each conditional write is one round of CASPaxos (Rystsov, 2018) on its key: see `round`. A
//! version's time is its ballot, and an accepted value is an update like any other.
//!
//! Paxos needs acceptors that never forget, and a member cannot tell that its folder has been
//! restored from a backup. So a seat belongs to one *run* of a member, its promises are kept in
//! memory, and a restart voids it. The council is then replaced as a whole, as in Stoppable Paxos
//! (Lamport, Malkhi and Zhou, 2008): see `election`.

use super::Replica;
use super::version_vector::VersionVector;
use crate::counter::ceiling;
use crate::membership::{Peer, Status, View};
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) const MAX_SEATS: usize = 5;

/// Drawn anew each time that a member loads its store.
pub(super) type Run = u64;

/// Names a council. The greater is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CouncilId {
    pub(super) epoch: u64,
    pub(super) nonce: u64,
}

/// The members that decide conditional writes. A new cluster's first council has no seats.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Council {
    pub(super) id: CouncilId,
    pub(super) seats: BTreeMap<Uid, Run>,
    /// Covers every write that an earlier council accepted. A seat serves once it has these.
    pub(super) inherited: VersionVector,
    /// No earlier council promised a later time. A write that one of them left unfinished can
    /// therefore never outrank one of this council's.
    pub(super) horizon_ms: u64,
}

pub(super) fn majority(of: usize) -> usize {
    of / 2 + 1
}

impl Council {
    /// How many came before it.
    pub fn epoch(&self) -> u64 {
        self.id.epoch
    }

    /// The members that have a seat.
    pub fn seats(&self) -> impl Iterator<Item = Uid> {
        self.seats.keys().copied()
    }

    /// Whether that member has a seat.
    pub fn has_seat(&self, member: Uid) -> bool {
        self.seats.contains_key(&member)
    }

    pub(super) fn is_sound(&self, wall_ms: u64) -> bool {
        self.seats.len() <= MAX_SEATS
            && self.id.epoch.max(self.horizon_ms) < ceiling(wall_ms)
            && self.inherited.is_sound(wall_ms)
    }

    /// The seats that still count in an election: a retirement by force takes one out.
    pub(super) fn electorate(&self, view: &View) -> BTreeSet<Uid> {
        self.seats().filter(|&uid| !view.peer(uid).is_some_and(|it| it.is_written_off)).collect()
    }

    /// Those who are asked in an election. One or two seats cannot vouch for themselves after a
    /// restart, so then every member is.
    pub(super) fn voters(&self, view: &View) -> BTreeSet<Uid> {
        let mut voters = self.electorate(view);
        if voters.len() < 3 {
            let members = view.peers.iter().filter(|peer| !peer.is_gone_for_good);
            voters.extend(members.map(|peer| peer.uid).chain([view.me]));
        }
        voters
    }

    /// Whether these members, in these runs, may replace the council.
    ///
    /// A majority of seats that have not restarted may. Any that has restarted may have forgotten,
    /// so then it takes enough to meet every majority in two seats, of which one remembers.
    pub(super) fn is_quorum(&self, view: &View, answers: &BTreeMap<Uid, Run>) -> bool {
        let electorate = self.electorate(view);
        let size = electorate.len();
        let answered = || electorate.iter().filter(|uid| answers.contains_key(uid));
        let unbroken = answered().filter(|uid| answers.get(uid) == self.seats.get(uid)).count();
        if unbroken >= majority(size) {
            true
        } else if size >= 3 || unbroken > 0 {
            answered().count() >= size.min(size - majority(size) + 2)
        } else {
            self.voters(view).iter().all(|uid| answers.contains_key(uid))
        }
    }

    /// False if too many seats are down for any write or election.
    pub(super) fn may_have_quorum(&self, view: &View) -> bool {
        self.has_majority(view, |uid| view.is_live(uid))
    }

    /// Whether that holds for most of the electorate, if there is any.
    pub(super) fn has_majority(&self, view: &View, holds: impl Fn(Uid) -> bool) -> bool {
        let electorate = self.electorate(view);
        let count = electorate.iter().filter(|&&uid| holds(uid)).count();
        electorate.is_empty() || count >= majority(electorate.len())
    }

    /// What to tell a client whose write has found no majority.
    pub(super) fn why_stuck(&self, view: &View) -> String {
        let mut absent =
            if self.may_have_quorum(view) { self.voters(view) } else { self.electorate(view) };
        absent.retain(|&uid| !view.is_live(uid));
        if absent.is_empty() {
            return "too few members of the council answered in time; try again".into();
        }
        format!(
            "the council, which decides conditional writes, needs {}. Bring back what is down, or \
             retire what is gone for good",
            view.names(absent)
        )
    }
}

/// Says which members can be retired without force, by what a node knew at one moment.
pub struct RetirementRule {
    council: Arc<Council>,
    run: Run,
}

impl RetirementRule {
    /// Whether the council can go on without these, and no part of the cluster that is cut off can
    /// get a council of its own that way.
    pub fn can_spare(&self, view: &View, members: &[Uid]) -> bool {
        let electorate = self.council.electorate(view);
        // A sole seat that has restarted may be a backup, from before the others came back.
        let trusts_goodbyes =
            electorate.len() > 1 || self.council.seats.get(&view.me) == Some(&self.run);
        let (live, absent): (Vec<&Peer>, _) = (view.peers.iter())
            .filter(|peer| !peer.is_gone_for_good)
            .filter(|peer| !(trusts_goodbyes && peer.status == Status::Left))
            .partition(|peer| peer.status.is_live());
        1 + live.len() > absent.len() && !members.iter().any(|uid| electorate.contains(uid))
    }

    /// Whether a later rule may allow more, since the council can still replace itself.
    pub fn may_ease(&self, view: &View) -> bool {
        self.council.may_have_quorum(view)
    }
}

impl Replica {
    /// As of now.
    pub fn retirement_rule(&self) -> RetirementRule {
        RetirementRule {
            council: self.copy.state.council().clone(),
            run: self.consensus.acceptor.run,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether so many seats that have not restarted, and so many that have, are a quorum.
    fn is_quorum(size: u128, unbroken: u128, restarted: u128) -> bool {
        let seats = (0..size).map(|uid| (Uid(uid), 0)).collect();
        let answers = (0..unbroken + restarted).map(|uid| (Uid(uid), Run::from(uid >= unbroken)));
        Council { seats, ..Default::default() }.is_quorum(&View::default(), &answers.collect())
    }

    #[test]
    fn a_seat_that_has_restarted_counts_for_less() {
        assert!(is_quorum(3, 2, 0) && !is_quorum(3, 1, 1) && is_quorum(3, 0, 3));
        assert!(is_quorum(5, 3, 0) && !is_quorum(5, 2, 1) && is_quorum(5, 0, 4));
        assert!(!is_quorum(4, 2, 0) && is_quorum(4, 0, 3));
        assert!(!is_quorum(2, 1, 0) && is_quorum(2, 0, 2));
    }
}
