//! Before a node stops, it makes sure that one peer, its heir, has all that it has.
//!
//! That includes other members' writes: their author may have handed them to this node alone, or
//! have crashed. The node asks for the heir's version vector, and sends what that lacks, a batch at a time.
//! A node that finds itself retired does the same, until it succeeds.

use super::graves::Fate;
use super::message::ReplicaMessage;
use super::version::Update;
use super::version_vector::VersionVector;
use super::{CALL_TIMEOUT, MESSAGE_BYTES, Replica, ReplicaContext, ReplicaOutput, rows};
use crate::counter::MAX_COUNT;
use crate::membership::{Peer, View};
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::time::{Nanos, SECOND};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;

/// How long a node that stops tries to give up its seat in the council.
const RESIGNATION: Nanos = 3 * SECOND;
/// A retired node whose writes nobody has taken tries again after this.
const RETRY_WHEN_RETIRED: Nanos = 5 * SECOND;

/// How a handover has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HandoverOutcome {
    /// A live peer has everything.
    Taken,
    /// Other disks have this node's writes, or it is the whole cluster. But there is no heir, or
    /// the council still needs it.
    Needless,
    /// No peer takes these many writes.
    Stuck(u64),
}

/// What the disks of peers that are not ephemeral are known to have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SharedWrites {
    vector: VersionVector,
    /// How many such disks had been lost by then. With one more, the vector is void.
    lost_disks: usize,
}

impl SharedWrites {
    fn review(&mut self, view: &View) {
        let lost_disks =
            view.peers.iter().filter(|it| it.is_gone_for_good && !it.ephemeral).count();
        if lost_disks != self.lost_disks {
            *self = Self { vector: VersionVector::default(), lost_disks };
        }
    }

    pub(super) fn note(&mut self, view: &View, peer: Uid, vector: &VersionVector) {
        self.review(view);
        if view.peer(peer).is_some_and(|peer| !peer.ephemeral && !peer.is_gone_for_good) {
            self.vector.unite(vector);
        }
    }
}

/// A call that the heir has not answered yet.
struct OpenCall {
    id: u64,
    deadline: Nanos,
    /// What the heir has once it has taken the batch in it.
    covered: VersionVector,
    is_last: bool,
}

/// A handover, under way or ended.
#[derive(Default)]
pub(super) struct Handover {
    /// When the node was first found stopping, or its latest handover ended.
    since: Option<Nanos>,
    /// The fewest writes that an heir has left because it doubted them.
    fewest_doubted: Option<u64>,
    doubted_by_heir: u64,
    heir: Option<Uid>,
    /// What the heir has; `None` until it has said.
    handed: Option<VersionVector>,
    /// What this node had by then. It may itself be an heir meanwhile.
    vector_at_start: VersionVector,
    call: Option<OpenCall>,
    /// Those that have failed since the latest progress.
    failed: BTreeSet<Uid>,
    pub outcome: Option<HandoverOutcome>,
}

impl Handover {
    pub(super) fn extend(&mut self, now: Nanos, call: u64) {
        if let Some(open) = self.call.as_mut().filter(|open| open.id == call) {
            open.deadline = now + CALL_TIMEOUT;
        }
    }

    pub(super) fn abandon(&mut self, call: u64) {
        if self.call.take_if(|open| open.id == call).is_some() {
            self.failed.extend(self.heir.take());
            self.handed = None;
        }
    }

    /// Takes an answer to `ReplicaMessage::AskVector`.
    pub(super) fn take_vector(
        &mut self,
        from: Uid,
        call: u64,
        vector: &VersionVector,
        is_whole: bool,
    ) {
        if !is_whole || self.heir != Some(from) {
            self.abandon(call);
        } else if self.call.take_if(|open| open.id == call).is_some() {
            self.handed = Some(vector.clone());
        }
    }

    /// One that stays is best, or the writes would have to move again.
    fn pick_heir<'a>(&self, view: &'a View) -> Option<&'a Peer> {
        let fit =
            view.peers.iter().filter(|it| may_answer(view, it) && !self.failed.contains(&it.uid));
        fit.min_by_key(|peer| (Some(peer.uid) != self.heir, peer.ephemeral, peer.uid.0 ^ view.me.0))
    }
}

/// A retired node hears no heartbeats, so it can only try.
fn may_answer(view: &View, peer: &Peer) -> bool {
    peer.status.is_live() || (view.retired && !peer.is_gone_for_good)
}

impl Replica {
    /// `None` until the node is stopping or retired, and its handover has ended.
    pub fn handover_outcome(&self) -> Option<HandoverOutcome> {
        self.handover.outcome
    }

    /// The heir's side. Returns how many it doubts, or `None` if this node cannot be an heir.
    pub(super) fn inherit(
        &mut self,
        context: &mut ReplicaContext,
        from: Uid,
        updates: Vec<Update>,
    ) -> io::Result<Option<u64>> {
        // An ephemeral node that is stopping would take them along.
        if !self.copy.state.is_whole() || (context.view.stopping && context.view.ephemeral) {
            return Ok(None);
        }
        let (mut taken, mut doubted) = (Vec::new(), 0);
        for update in updates {
            // Only a retired node has not been waited for when tombstones were collected.
            let is_late = context.view.is_retired(from)
                && !self.copy.state.vector.contains(update.version.dot);
            if is_late && self.copy.fate_of(context, &update)? == Fate::Unknown {
                doubted += 1;
            } else {
                taken.push(update);
            }
        }
        self.copy.accept_and_spread(context, &taken, &[from])?;
        self.sync.catch_ups.inherited_at = Some(context.now.mono);
        Ok(Some(doubted))
    }

    pub(super) fn take_handover_reply(
        &mut self,
        context: &ReplicaContext,
        from: Uid,
        call: u64,
        doubted: Option<u64>,
    ) {
        let handover = &mut self.handover;
        let Some(doubted) = doubted.filter(|_| handover.heir == Some(from)) else {
            return handover.abandon(call);
        };
        let Some(open) = handover.call.take_if(|open| open.id == call) else { return };
        handover.doubted_by_heir += doubted;
        handover.handed.get_or_insert_default().unite(&open.covered);
        // Progress gives the others a new chance, unless it was doubt that ruled them out.
        if handover.fewest_doubted.is_none() {
            handover.failed.clear();
        }
        if open.is_last && handover.doubted_by_heir > 0 {
            let count = handover.doubted_by_heir;
            handover.fewest_doubted =
                Some(handover.fewest_doubted.map_or(count, |it| it.min(count)));
            handover.failed.extend(handover.heir.take());
        } else if open.is_last {
            self.copy.shared.note(context.view, from, &self.handover.vector_at_start);
            let is_needed =
                context.view.ephemeral && self.copy.state.council().has_seat(context.view.me);
            let outcome =
                if is_needed { HandoverOutcome::Needless } else { HandoverOutcome::Taken };
            self.end_handover(context, outcome);
        }
    }

    fn end_handover(&mut self, context: &ReplicaContext, outcome: HandoverOutcome) {
        let before = self.handover.outcome;
        let since = Some(context.now.mono);
        self.handover = Handover { since, outcome: Some(outcome), ..Default::default() };
        self.copy.is_handing_over = true;
        self.copy.state.shared.clone_from(&self.copy.shared);
        if context.view.retired && before != Some(outcome) {
            self.copy.out.push(ReplicaOutput::Note(match outcome {
                HandoverOutcome::Stuck(count) => Note::warning(
                    "writes_stranded",
                    format!(
                        "{count} writes are in this folder alone: no member answers, or none can tell \
                         whether their keys were deleted since. It goes on trying"
                    ),
                ),
                _ => Note::info("writes_handed_over", "the cluster has all of its writes".into()),
            }));
        }
    }

    /// Whether to make calls now.
    fn is_handover_due(&mut self, context: &ReplicaContext) -> bool {
        let (view, now) = (context.view, context.now.mono);
        if !view.stopping && !view.retired {
            return false;
        }
        let waited = now - *self.handover.since.get_or_insert(now);
        match self.handover.outcome {
            Some(HandoverOutcome::Stuck(_)) => view.retired && waited >= RETRY_WHEN_RETIRED,
            Some(_) => false,
            None => {
                let is_resigning = self.consensus.is_resigning(&self.copy, view);
                self.copy.is_handing_over |=
                    self.consensus.rounds.is_empty() && (!is_resigning || waited >= RESIGNATION);
                self.copy.is_handing_over
            }
        }
    }

    /// The writes that may be on this disk alone: its own, and those of members that are gone.
    fn count_unshared(&mut self, context: &ReplicaContext) -> io::Result<u64> {
        let view = context.view;
        self.copy.shared.review(view);
        let gone = view.peers.iter().filter(|peer| peer.is_gone_for_good).map(|peer| peer.uid);
        let mut count = 0;
        for origin in gone.chain([view.me]) {
            for gap in self.copy.shared.vector.gaps(origin) {
                count += rows::count_from_origin(context.disk, origin, gap, u64::MAX)?;
            }
        }
        Ok(count)
    }

    /// Makes the next call, if one is due and none is under way.
    pub(super) fn hand_over(&mut self, context: &ReplicaContext) -> io::Result<()> {
        let (view, now) = (context.view, context.now.mono);
        if !self.is_handover_due(context) {
            return Ok(());
        } else if let Some(OpenCall { id, deadline, .. }) = self.handover.call {
            let is_live = |uid| view.peer(uid).is_some_and(|peer| may_answer(view, peer));
            if now < deadline && self.handover.heir.is_some_and(is_live) {
                return Ok(());
            }
            self.handover.abandon(id);
        }
        let is_alone = view.peers.iter().all(|peer| peer.is_gone_for_good);
        let stranded = match (self.handover.pick_heir(view), self.handover.fewest_doubted) {
            (Some(heir), _) => return self.call_heir(context, heir),
            (None, Some(doubted)) => doubted,
            (None, None) if is_alone => 0,
            (None, None) => self.count_unshared(context)?,
        };
        let outcome = if stranded == 0 {
            HandoverOutcome::Needless
        } else {
            HandoverOutcome::Stuck(stranded)
        };
        self.end_handover(context, outcome);
        Ok(())
    }

    fn call_heir(&mut self, context: &ReplicaContext, heir: &Peer) -> io::Result<()> {
        if self.handover.heir.replace(heir.uid) != Some(heir.uid) {
            self.handover.handed = None;
            self.handover.doubted_by_heir = 0;
            self.handover.vector_at_start = self.copy.state.vector.clone();
        }
        let call = self.copy.rng.below(MAX_COUNT);
        let deadline = context.now.mono + CALL_TIMEOUT;
        let mut open =
            OpenCall { id: call, deadline, covered: VersionVector::default(), is_last: true };
        let message = match &self.handover.handed {
            None => ReplicaMessage::AskVector { call },
            Some(handed) => {
                let room = self.sync.links.sizes(heir.uid).outgoing.min(MESSAGE_BYTES / 2);
                ReplicaMessage::HandOver {
                    call,
                    updates: self.next_batch(context, handed, room, &mut open)?,
                }
            }
        };
        self.copy.out.push(ReplicaOutput::Send(heir.address.clone(), message));
        self.handover.call = Some(open);
        Ok(())
    }

    /// The first updates that are not `handed` yet, up to so many bytes of `room`.
    fn next_batch(
        &self,
        context: &ReplicaContext,
        handed: &VersionVector,
        mut room: usize,
        call: &mut OpenCall,
    ) -> io::Result<Vec<Update>> {
        let mut updates = Vec::new();
        for origin in self.copy.state.vector.origins() {
            for gap in handed.gaps(origin) {
                rows::from_origin(context.disk, origin, gap, |update| {
                    call.is_last &= updates.is_empty() || update.bytes() <= room;
                    if call.is_last {
                        room = room.saturating_sub(update.bytes());
                        call.covered.add(origin, (gap.0, update.version.dot.seq));
                        updates.push(update);
                    }
                    call.is_last
                })?;
            }
        }
        Ok(updates)
    }
}
