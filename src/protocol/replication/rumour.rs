//! Rumours: new updates are pushed at once, in batches, until feedback says they are old news.
//! They are best effort; anti-entropy delivers whatever they miss.

use super::copy::LocalCopy;
use super::link::Links;
use super::message::{ReplicaMessage, Rumour};
use super::version::Update;
use super::version_vector::VersionVector;
use super::{CALL_TIMEOUT, MESSAGE_BYTES, ReplicaContext, ReplicaOutput};
use crate::counter::MAX_COUNT;
use crate::membership::View;
use crate::uid::Uid;
use kvnode_values::rng::Rng;
use kvnode_values::time::Nanos;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;

/// Peers told at once. Up to five nodes, that is everyone in one hop.
const FANOUT: usize = 4;
/// A node stops spreading a rumour after this many peers already knew it.
const STOP_AFTER_KNOWN: u32 = 2;
const MAX_HOT_BYTES: usize = 32 * 1024 * 1024;
/// A rumour holds this much. An update that is larger is a rumour by itself, and counts as bulk.
const RUMOUR_BYTES: usize = 16 * 1024;
/// How many of the nodes that have a rumour are listed with it.
const MAX_TOLD_LISTED: usize = 16;
const LISTED_UID_BYTES: usize = 36;

/// A rumour that this node still spreads.
struct HotRumour {
    updates: Arc<[Update]>,
    bytes: usize,
    told: Vec<Uid>,
    /// Peers still to be picked, and peers that have not answered yet.
    to_tell: usize,
    open: usize,
    known_replies_left: u32,
}

/// The rumours that this node still spreads, by number.
#[derive(Default)]
struct HotRumours {
    all: BTreeMap<u64, HotRumour>,
    bytes: usize,
    started: u64,
    /// Those with peers to be picked, so that a long outstanding costs a transaction nothing.
    to_pick: BTreeSet<u64>,
}

impl HotRumours {
    fn add(&mut self, updates: &[Update], told: &[Uid]) {
        let mut rest = updates;
        while let Some(first) = rest.first() {
            let mut bytes = first.bytes();
            let mut count = 1;
            while let Some(next) =
                rest.get(count).filter(|next| bytes + next.bytes() <= RUMOUR_BYTES)
            {
                bytes += next.bytes();
                count += 1;
            }
            self.started += 1;
            self.bytes += bytes;
            self.to_pick.insert(self.started);
            let hot = HotRumour {
                updates: rest.split_off(..count).unwrap_or_default().into(),
                bytes,
                told: told.to_vec(),
                to_tell: FANOUT,
                open: 0,
                known_replies_left: STOP_AFTER_KNOWN,
            };
            self.all.insert(self.started, hot);
        }
    }

    fn count_reply(&mut self, id: u64, fresh: bool) {
        let Some(hot) = self.all.get_mut(&id) else { return };
        hot.known_replies_left = hot.known_replies_left.saturating_sub(u32::from(!fresh));
        if hot.known_replies_left > 0 {
            hot.to_tell += 1;
            self.to_pick.insert(id);
        }
        self.release(id);
    }

    /// One peer fewer is waited for.
    fn release(&mut self, id: u64) {
        self.all.entry(id).and_modify(|hot| hot.open -= 1);
        self.end_if_idle(id);
    }

    fn end_if_idle(&mut self, id: u64) {
        if self.all.get(&id).is_some_and(|hot| hot.open + hot.to_tell == 0) {
            self.bytes -= self.all.remove(&id).map_or(0, |hot| hot.bytes);
        }
    }
}

/// There are two lanes to each peer, so that a small write never waits behind a large value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LaneId {
    peer: Uid,
    bulk: bool,
}

/// One call at a time goes down a lane; what comes up meanwhile is batched into the next.
#[derive(Default)]
struct Lane {
    waiting: VecDeque<u64>,
    waiting_bytes: usize,
    call: Option<RumourCall>,
}

impl Lane {
    /// The newest rumours that fit, and at least one, in their order. Anti-entropy works through a
    /// outstanding from its old end, so the two send different things, and a new write is not held up.
    fn take_batch(&mut self, hot: &HotRumours, max_bytes: usize) -> Vec<u64> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some(&id) = self.waiting.back() {
            let rumour = &hot.all[&id];
            bytes += rumour.bytes + rumour.told.len().min(MAX_TOLD_LISTED) * LISTED_UID_BYTES;
            if bytes > max_bytes && !batch.is_empty() {
                break;
            }
            self.waiting.pop_back();
            self.waiting_bytes -= rumour.bytes;
            batch.push(id);
        }
        batch.reverse();
        batch
    }
}

/// A batch of rumours that a peer has not answered yet.
struct RumourCall {
    id: u64,
    deadline: Nanos,
    rumour_ids: Vec<u64>,
}

/// The hot rumours and the lanes to each peer. Past `MAX_HOT_BYTES`, the lane that is furthest
/// behind leaves its oldest to anti-entropy, so a slow peer costs the others nothing.
#[derive(Default)]
pub(crate) struct RumourSpreader {
    own: Vec<Update>,
    hot: HotRumours,
    lanes: BTreeMap<LaneId, Lane>,
}

impl RumourSpreader {
    pub(crate) fn start(&mut self, update: Update) {
        self.own.push(update);
    }

    /// Starts one that goes only to others than are `told`.
    pub(crate) fn spread(&mut self, update: &Update, told: &[Uid]) {
        self.hot.add(std::slice::from_ref(update), told);
    }

    fn lane_of(&self, call: u64) -> Option<LaneId> {
        let mut lanes = self.lanes.iter();
        lanes
            .find(|(_, lane)| lane.call.as_ref().is_some_and(|open| open.id == call))
            .map(|(&id, _)| id)
    }

    /// Returns the dots that the call carried.
    pub(crate) fn feedback(&mut self, from: Uid, call: u64, fresh: &[bool]) -> VersionVector {
        let mut carried = VersionVector::default();
        let lane = self.lane_of(call).filter(|lane| lane.peer == from);
        let Some(answered) = lane.and_then(|id| self.lanes.get_mut(&id)?.call.take()) else {
            return carried;
        };
        for (at, id) in answered.rumour_ids.into_iter().enumerate() {
            for update in self.hot.all.get(&id).into_iter().flat_map(|hot| hot.updates.iter()) {
                carried.insert(update.version.dot);
            }
            self.hot.count_reply(id, fresh.get(at) == Some(&true));
        }
        carried
    }

    pub(crate) fn abandon(&mut self, call: u64) {
        if let Some(lane) = self.lane_of(call) {
            self.feedback(lane.peer, call, &[]);
        }
    }

    pub(crate) fn extend(&mut self, now: Nanos, call: u64) {
        let calls = self.lanes.values_mut().filter_map(|lane| lane.call.as_mut());
        calls.filter(|open| open.id == call).for_each(|open| open.deadline = now + CALL_TIMEOUT);
    }

    /// Spares the link the waiting rumours that a peer has meanwhile got in another way.
    pub(crate) fn forget_known(&mut self, peer: Uid, vector: &VersionVector) {
        for bulk in [false, true] {
            let Some(lane) = self.lanes.get_mut(&LaneId { peer, bulk }) else { continue };
            lane.waiting.retain(|&id| {
                let hot = &self.hot.all[&id];
                let known = hot.updates.iter().all(|update| vector.contains(update.version.dot));
                if known {
                    lane.waiting_bytes -= hot.bytes;
                    self.hot.count_reply(id, false);
                }
                !known
            });
        }
    }

    /// Picks peers for the hot rumours, and makes a call down each lane that is free.
    pub(crate) fn send(
        &mut self,
        context: &ReplicaContext,
        links: &Links,
        rng: &mut Rng,
        out: &mut Vec<ReplicaOutput>,
    ) {
        let now = context.now.mono;
        let view = context.view;
        self.hot.add(&std::mem::take(&mut self.own), &[view.me]);
        self.close_stuck_lanes(view, now);
        self.pick_peers(view, rng);
        for (id, lane) in &mut self.lanes {
            let is_due = lane.call.is_none() && !lane.waiting.is_empty();
            let Some(peer) = view.peer(id.peer).filter(|_| is_due) else { continue };
            let max_bytes = links.sizes(peer.uid).outgoing.min(MESSAGE_BYTES / 2);
            let rumour_ids = lane.take_batch(&self.hot, max_bytes);
            let rumour = |id| {
                let HotRumour { updates, told, .. } = &self.hot.all[id];
                let told = told[told.len().saturating_sub(MAX_TOLD_LISTED)..].to_vec();
                Rumour { updates: updates.clone(), told }
            };
            let call = rng.below(MAX_COUNT);
            let message =
                ReplicaMessage::Rumours { call, rumours: rumour_ids.iter().map(rumour).collect() };
            out.push(ReplicaOutput::Send(peer.address.clone(), message));
            lane.call = Some(RumourCall { id: call, deadline: now + CALL_TIMEOUT, rumour_ids });
        }
        self.shed_backlog();
    }

    fn close_stuck_lanes(&mut self, view: &View, now: Nanos) {
        let is_stuck = |id: &LaneId, lane: &mut Lane| {
            !view.peer(id.peer).is_some_and(|peer| peer.status.is_live())
                || lane.call.as_ref().is_some_and(|open| now > open.deadline)
        };
        for (_, lane) in self.lanes.extract_if(.., is_stuck) {
            let sent = lane.call.into_iter().flat_map(|open| open.rumour_ids);
            lane.waiting.into_iter().chain(sent).for_each(|id| self.hot.count_reply(id, false));
        }
    }

    fn pick_peers(&mut self, view: &View, rng: &mut Rng) {
        for id in std::mem::take(&mut self.hot.to_pick) {
            let Some(hot) = self.hot.all.get_mut(&id) else { continue };
            let live = view.peers.iter().filter(|peer| peer.status.is_live()).map(|peer| peer.uid);
            let mut untold: Vec<_> = live.filter(|uid| !hot.told.contains(uid)).collect();
            for _ in 0..std::mem::take(&mut hot.to_tell).min(untold.len()) {
                let peer = untold.swap_remove(rng.index(untold.len()));
                hot.told.push(peer);
                hot.open += 1;
                let lane =
                    self.lanes.entry(LaneId { peer, bulk: hot.bytes > RUMOUR_BYTES }).or_default();
                lane.waiting.push_back(id);
                lane.waiting_bytes += hot.bytes;
            }
            self.hot.end_if_idle(id);
        }
    }

    fn shed_backlog(&mut self) {
        while self.hot.bytes > MAX_HOT_BYTES
            && let Some(lane) = self.lanes.values_mut().max_by_key(|lane| lane.waiting_bytes)
            && let Some(id) = lane.waiting.pop_front()
        {
            lane.waiting_bytes -= self.hot.all[&id].bytes;
            self.hot.release(id);
        }
    }
}

impl LocalCopy {
    /// For each rumour, whether any of it was news.
    pub(super) fn receive_rumours(
        &mut self,
        context: &mut ReplicaContext,
        from: Uid,
        rumours: Vec<Rumour>,
    ) -> io::Result<Vec<bool>> {
        // Until its first sync, peers do not wait for this node before they collect a tombstone. A
        // value taken now could therefore outlive its delete.
        // And a handover must come to an end.
        if !self.state.ready || self.is_handing_over {
            return Ok(Vec::new());
        }
        let receive = |Rumour { updates, mut told }| {
            self.counters.by_rumour += updates.len() as u64;
            told.push(from);
            self.accept_and_spread(context, &updates, &told)
        };
        rumours.into_iter().map(receive).collect()
    }

    /// Passes those that are news on, to others than are `told`. True if there was any.
    pub(super) fn accept_and_spread(
        &mut self,
        context: &mut ReplicaContext,
        updates: &[Update],
        told: &[Uid],
    ) -> io::Result<bool> {
        let mut news = Vec::new();
        for update in updates {
            if self.accept(context, update)? {
                news.push(update.clone());
            }
        }
        self.rumours.hot.add(&news, told);
        Ok(!news.is_empty())
    }
}
