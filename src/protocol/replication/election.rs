//! Replacing the council: one decree of Paxos among its own seats.
//!
//! The first phase also *seals* the old council, which then accepts no more writes, and gathers what
//! its seats have. The second chooses the successor, which inherits all of that.

use super::canvass::{Canvass, CanvassId, Canvasses};
use super::consensus::Consensus;
use super::copy::LocalCopy;
use super::council::{Council, CouncilId, MAX_SEATS, Run};
use super::questions::{Answer, Ballot, Legacy, Proposal, Question};
use super::{CALL_TIMEOUT, ReplicaContext};
use crate::membership::View;
use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos, SECOND};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// Ephemeral members fill the council only up to this size, since they tend to vanish together.
const SEATS_WITH_EPHEMERALS: usize = 3;
/// A seat that is down for longer is given up. One that only restarts is back sooner.
const ABSENCE: Nanos = 2 * SECOND;
/// How long another member's election is left alone.
const RIGHT_OF_WAY: Nanos = SECOND;
/// Members with the same reason begin this far apart.
const STAGGER: Nanos = 40 * MS;
/// With a quorum in, the other voters are waited for this long, so that they keep their seats.
const STRAGGLERS: Nanos = 200 * MS;
/// Between requests to voters that have not caught up, and the first wait after a failure.
const RETRY: Nanos = 50 * MS;
/// A member that stops tries this many elections to be rid of its seat.
const RESIGNATIONS: u64 = 3;
const MAX_BACKOFF: Nanos = 2 * SECOND;

/// One attempt to replace the council.
struct Attempt {
    ballot: Ballot,
    /// Set in the second phase.
    proposal: Option<Proposal>,
    canvass: CanvassId,
    asked: Nanos,
    deadline: Nanos,
}

/// This node's part as a proposer.
#[derive(Default)]
pub(crate) struct Election {
    attempt: Option<Attempt>,
    /// Since when there has been a reason for one.
    wanted_since: Option<Nanos>,
    not_before: Nanos,
    failures: u32,
    highest_seen: u64,
}

impl Election {
    /// For a new council.
    pub(super) fn start_over(&mut self, canvasses: &mut Canvasses) {
        if let Some(attempt) = std::mem::take(self).attempt {
            canvasses.close(attempt.canvass);
        }
    }

    pub(super) fn give_way(&mut self, now: Nanos) {
        self.not_before = self.not_before.max(now + RIGHT_OF_WAY);
    }
}

fn room_for(view: &View, member: Uid) -> usize {
    let is_ephemeral = view.peer(member).map_or(view.ephemeral, |peer| peer.ephemeral);
    if is_ephemeral { SEATS_WITH_EPHEMERALS } else { MAX_SEATS }
}

/// The seats that stay, and then whoever else has answered, as long as there is room.
fn successor(old: &Council, view: &View, sealed: &Canvass, nonce: u64) -> Council {
    let legacies: BTreeMap<Uid, (Run, &Legacy)> = (sealed.answers.iter())
        .filter_map(|(&uid, (run, answer))| match answer {
            Answer::Sealed(legacy) => Some((uid, (*run, legacy))),
            _ => None,
        })
        .collect();
    let mut next =
        Council { id: CouncilId { epoch: old.id.epoch + 1, nonce }, ..Default::default() };
    for (&uid, &old_run) in &old.seats {
        match legacies.get(&uid) {
            Some(&(run, legacy)) if legacy.stands => _ = next.seats.insert(uid, run),
            None if view.is_live(uid) => _ = next.seats.insert(uid, old_run),
            _ => {}
        }
    }
    for (&uid, &(run, legacy)) in &legacies {
        next.inherited.unite(&legacy.vector);
        next.horizon_ms = next.horizon_ms.max(legacy.horizon_ms);
        if legacy.stands && next.seats.len() < room_for(view, uid) {
            next.seats.insert(uid, run);
        }
    }
    // Somebody must answer for the writes, so when all stop together nobody resigns.
    if next.seats.is_empty() {
        next.seats = old.electorate(view).iter().map(|uid| (*uid, old.seats[uid])).collect();
    }
    next
}

impl Consensus {
    /// Whether this node is stopping, and may yet be rid of its seat.
    pub(crate) fn is_resigning(&self, copy: &LocalCopy, view: &View) -> bool {
        let council = copy.state.council();
        self.acceptor.stopping_since.is_some_and(|epoch| council.id.epoch < epoch + RESIGNATIONS)
            // An election that is under way may yet give it one.
            && (council.has_seat(view.me) || copy.state.acceptor.sealed.is_some())
            && council.may_have_quorum(view)
            && view.peers.iter().any(|peer| peer.status.is_live())
    }

    /// How long to wait before an election, if this node has a reason for one.
    fn reason_for_election(&self, copy: &LocalCopy, view: &View) -> Option<Nanos> {
        let state = &copy.state.acceptor;
        let council = &state.council;
        let stands = self.stands_for_council(copy, view);
        let is_urgent = match council.seats.get(&view.me) {
            Some(_) if view.stopping => self.is_resigning(copy, view),
            Some(&run) => run != self.acceptor.run || state.sealed.is_some(),
            None => {
                let has_room = council.electorate(view).len() < room_for(view, view.me);
                has_room && stands && copy.state.is_whole()
            }
        };
        let has_absent_seat = || council.seats().any(|uid| !view.is_live(uid));
        let is_alone_after_restart = council.voters(view).len() == 1
            && council.seats.get(&view.me).is_some_and(|&run| run != self.acceptor.run);
        if !council.may_have_quorum(view) || view.disputed.is_some() {
            None
        } else if is_urgent && is_alone_after_restart {
            // It may be a backup from before others joined. They soon call it.
            Some(ABSENCE)
        } else if is_urgent
            || (council.has_seat(view.me) && council.seats().any(|it| view.is_retired(it)))
        {
            Some(0)
        } else {
            (council.has_seat(view.me) && has_absent_seat()).then_some(ABSENCE)
        }
    }

    pub(crate) fn advance_election(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
    ) -> io::Result<()> {
        if context.view.stopping {
            self.acceptor.stopping_since.get_or_insert(copy.state.council().id.epoch);
        }
        if self.election.attempt.is_none() && self.is_election_due(copy, context) {
            let sealed = copy.state.acceptor.sealed.unwrap_or_default();
            let attempt = self.election.highest_seen.max(sealed.attempt) + 1;
            let ballot = Ballot { attempt, proposer: self.acceptor.run };
            self.ask_voters(copy, context, ballot, None, context.now.mono + CALL_TIMEOUT)?;
        }
        // A cluster of one goes through both phases at once.
        while self.count_votes(copy, context)? {}
        Ok(())
    }

    fn is_election_due(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) -> bool {
        let (view, now) = (context.view, context.now.mono);
        let Some(delay) = self.reason_for_election(copy, view) else {
            self.election.wanted_since = None;
            return false;
        };
        let council = &copy.state.acceptor.council;
        let is_rival = |uid| council.has_seat(uid) == council.has_seat(view.me) && uid < view.me;
        let rank = view.peers.iter().filter(|it| it.status.is_live() && is_rival(it.uid)).count();
        let since = *self.election.wanted_since.get_or_insert(now);
        now >= (since + delay).max(self.election.not_before) + STAGGER * rank as u64
    }

    fn ask_voters(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        ballot: Ballot,
        proposal: Option<Proposal>,
        deadline: Nanos,
    ) -> io::Result<()> {
        let mut voters = copy.state.acceptor.council.voters(context.view);
        voters.insert(context.view.me);
        if context.view.stopping {
            let live = context.view.peers.iter().filter(|peer| peer.status.is_live());
            let stand_ins = live.map(|peer| peer.uid).filter(|uid| !voters.contains(uid));
            voters.extend(stand_ins.take(MAX_SEATS).collect::<Vec<_>>());
        }
        voters.extend(proposal.iter().flat_map(|it| it.council.seats()));
        let question = proposal.clone().map_or(Question::Seal(ballot), Question::Choose);
        let canvass = self.canvass(copy, context, voters, question)?;
        let asked = context.now.mono;
        self.election.attempt = Some(Attempt { ballot, proposal, canvass, asked, deadline });
        Ok(())
    }

    /// True if the attempt has gone on to its second phase.
    fn count_votes(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
    ) -> io::Result<bool> {
        let (view, now) = (context.view, context.now.mono);
        let Some(attempt) = self.election.attempt.take() else { return Ok(false) };
        let council = copy.state.acceptor.council.clone();
        let canvass = self.canvasses.get(attempt.canvass);
        let supporters = canvass.supporters();
        // Seats that resign take their copies along, so the successor must have enough of its own.
        let is_stocked =
            |next: &Proposal| next.council.has_majority(view, |uid| supporters.contains_key(&uid));
        let has_quorum =
            council.is_quorum(view, &supporters) && attempt.proposal.iter().all(is_stocked);
        let higher = |answer: &Answer| match answer {
            Answer::Outbid(ballot) => Some(ballot.attempt),
            _ => None,
        };
        let outbid = canvass.answers().filter_map(higher).max();
        let is_complete = !canvass.awaited.iter().any(|&uid| view.is_live(uid));
        let waited = now - attempt.asked;
        let is_over = match (has_quorum, &attempt.proposal) {
            (true, Some(_)) => true,
            (true, None) => is_complete || waited >= STRAGGLERS,
            (false, _) => {
                outbid.is_some() || now >= attempt.deadline || (is_complete && waited >= RETRY)
            }
        };
        if !is_over {
            self.election.attempt = Some(attempt);
            return Ok(false);
        }
        let canvass = self.canvasses.close(attempt.canvass);
        let Attempt { ballot, deadline, .. } = attempt;
        match attempt.proposal {
            Some(chosen) if has_quorum => {
                self.learn_council(copy, view, &chosen.council);
                let live = view.peers.iter().filter(|peer| peer.status.is_live());
                live.for_each(|peer| self.canvasses.inform(peer.uid));
            }
            None if has_quorum => {
                let council = self.value_to_propose(copy, view, &council, &canvass);
                self.ask_voters(
                    copy,
                    context,
                    ballot,
                    Some(Proposal { ballot, council }),
                    deadline,
                )?;
                return Ok(true);
            }
            // The voters are catching up.
            Some(proposal) if outbid.is_none() && now < deadline => {
                self.ask_voters(copy, context, ballot, Some(proposal), deadline)?
            }
            _ => {
                let election = &mut self.election;
                election.highest_seen = election.highest_seen.max(outbid.unwrap_or(ballot.attempt));
                election.failures += 1;
                let backoff = (RETRY << election.failures.min(8)).min(MAX_BACKOFF);
                election.not_before = election.not_before.max(now + copy.rng.below(backoff));
            }
        }
        Ok(false)
    }

    /// A successor that a voter has already voted for may have been chosen, and must be kept.
    fn value_to_propose(
        &mut self,
        copy: &mut LocalCopy,
        view: &View,
        council: &Council,
        sealed: &Canvass,
    ) -> Arc<Council> {
        let earlier = sealed.answers().filter_map(|answer| match answer {
            Answer::Sealed(legacy) => legacy.proposal.as_ref(),
            _ => None,
        });
        match earlier.max_by_key(|proposal| proposal.ballot) {
            Some(proposal) => proposal.council.clone(),
            None => successor(council, view, sealed, copy.rng.bits()).into(),
        }
    }
}
