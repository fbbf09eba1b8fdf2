//! Catching up on demand: a barrier after which this node has every write that was acknowledged
//! before it.
//!
//! A plain write may be on one disk alone, so every member is asked for its version vector. The node then
//! syncs with those that have more. Requests that come meanwhile share the next catch-up.

use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::{ReplicaMessage, VectorReport};
use super::version_vector::VersionVector;
use super::{ReplicaContext, ReplicaOutput, Ticket};
use crate::counter::MAX_COUNT;
use crate::error::StoreError;
use crate::uid::Uid;
use kvnode_values::time::{Nanos, SECOND};
use std::collections::{BTreeMap, BTreeSet};

/// The longest that one catch-up takes. A sync that it has begun goes on.
pub const CATCH_UP_TIMEOUT: Nanos = 3 * SECOND;

/// A member that has handed its writes over has said goodbye within this time.
const GOODBYE_WITHIN: Nanos = 10 * SECOND;

/// One catch-up.
struct CatchUp {
    deadline: Nanos,
    /// The calls that have not been answered, and whom they went to.
    calls: BTreeMap<u64, Uid>,
    /// The answers that this node's version vector does not cover yet.
    lacking: BTreeMap<Uid, VersionVector>,
    /// The members that could not be asked.
    unheard: BTreeSet<Uid>,
    /// Some had said goodbye, after handing their writes to a member that stays.
    has_spared_leavers: bool,
}

/// The catch-up that is under way, and whether another is wanted.
#[derive(Default)]
pub(super) struct CatchUps {
    /// How many have been begun, which is the latest one's ticket.
    begun: Ticket,
    is_wanted: bool,
    open: Option<CatchUp>,
    /// When a member that stopped handed its writes to this run, unless any has been live since.
    pub inherited_at: Option<Nanos>,
    /// In this transaction, each with whether it has all that any member has.
    pub ended: Vec<(Ticket, bool)>,
}

impl CatchUps {
    pub(super) fn request(&mut self) -> Ticket {
        self.is_wanted = true;
        self.begun + 1
    }

    pub(super) fn abandon(&mut self, call: u64) {
        if let Some(open) = &mut self.open {
            open.unheard.extend(open.calls.remove(&call));
        }
    }

    /// Takes an answer to `ReplicaMessage::AskVector`.
    pub(super) fn take_vector(
        &mut self,
        context: &ReplicaContext,
        from: Uid,
        call: u64,
        report: &VectorReport,
    ) {
        let Some(open) = self.open.as_mut().filter(|it| it.calls.get(&call) == Some(&from)) else {
            return self.abandon(call);
        };
        open.calls.remove(&call);
        open.lacking.insert(from, report.vector.clone());
        let view = context.view;
        let is_unknown = |uid: &&Uid| **uid != view.me && view.peer(**uid).is_none();
        open.unheard.extend(report.roster.iter().filter(is_unknown));
    }
}

fn has_live_peer(context: &ReplicaContext) -> bool {
    context.view.peers.iter().any(|peer| peer.status.is_live())
}

impl AntiEntropy {
    pub(super) fn advance_catch_up(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let now = context.now.mono;
        self.catch_ups
            .inherited_at
            .take_if(|at| now > *at + GOODBYE_WITHIN && has_live_peer(context));
        if let Some(open) = self.catch_ups.open.take() {
            self.review_catch_up(copy, context, open);
        }
        if self.catch_ups.open.is_none() && std::mem::take(&mut self.catch_ups.is_wanted) {
            let open = self.ask_everyone(copy, context);
            self.review_catch_up(copy, context, open);
        }
    }

    fn ask_everyone(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) -> CatchUp {
        self.catch_ups.begun += 1;
        let (mut calls, mut unheard) = (BTreeMap::new(), BTreeSet::new());
        let mut has_spared_leavers = false;
        // Otherwise the leavers' writes went to each other, or they have run again since this node last did.
        let may_reach_heir = self.catch_ups.inherited_at.is_some() || has_live_peer(context);
        for peer in context.view.peers.iter().filter(|peer| !peer.is_gone_for_good) {
            if peer.status.is_live() {
                let call = copy.rng.below(MAX_COUNT);
                calls.insert(call, peer.uid);
                let message = ReplicaMessage::AskVector { call };
                copy.out.push(ReplicaOutput::Send(peer.address.clone(), message));
            } else if peer.has_left_cleanly && may_reach_heir {
                has_spared_leavers = true;
            } else {
                unheard.insert(peer.uid);
            }
        }
        let deadline = context.now.mono + CATCH_UP_TIMEOUT;
        CatchUp { deadline, calls, lacking: BTreeMap::new(), unheard, has_spared_leavers }
    }

    /// Ends it, or puts it back.
    fn review_catch_up(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        mut open: CatchUp,
    ) {
        let view = context.view;
        open.lacking.retain(|_, vector| !copy.state.vector.covers(vector));
        let source = open.lacking.keys().copied().find(|&uid| view.is_live(uid));
        if context.now.mono < open.deadline && (source.is_some() || !open.calls.is_empty()) {
            source.inspect(|&source| self.hurry_sync(copy, context, source));
            self.catch_ups.open = Some(open);
            return;
        }
        let is_behind = !open.lacking.is_empty() || !copy.state.is_whole();
        let ticket = self.catch_ups.begun;
        open.unheard.extend(open.calls.into_values());
        let has_heard_all = open.unheard.is_empty() && !open.has_spared_leavers;
        self.catch_ups.ended.push((ticket, has_heard_all && !is_behind));
        let why = if !open.unheard.is_empty() {
            Some(format!("it cannot ask {} for the latest writes", view.names(open.unheard)))
        } else if copy.state.skipped.is_some() {
            Some("it skipped old values (--bootstrap_max_age_ms)".into())
        } else {
            is_behind.then(|| "it is still catching up".into())
        };
        let error = why.map(|why| format!("{} may be behind: {why}", view.names([view.me])));
        let outcome = error.map(StoreError::Unavailable).map_or(Ok(()), Err);
        copy.out.push(ReplicaOutput::CaughtUp(ticket, outcome));
    }
}
