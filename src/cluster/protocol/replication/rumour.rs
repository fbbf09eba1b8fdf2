//! Rumours: new updates are pushed at once, in batches, until feedback says they are old news.
//! They are best effort; anti-entropy delivers whatever they miss.

use super::message::{ReplicaMessage, Rumour};
use super::version::Update;
use super::{CALL_TIMEOUT, MESSAGE_BYTES, Replica, ReplicaContext, ReplicaOutput};
use crate::base::rng::Rng;
use crate::cluster::protocol::counter::MAX_COUNT;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::Nanos;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;

/// Peers told at once. Up to five nodes, that is everyone in one hop.
const FANOUT: usize = 4;
/// A node stops spreading a rumour after this many peers already knew it.
const STOP_AFTER_KNOWN: u32 = 2;
const MAX_HOT_BYTES: usize = 32 * 1024 * 1024;
/// How many of the nodes that have a rumour are listed with it.
const MAX_TOLD_LISTED: usize = 16;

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

/// One call at a time goes to a peer; what comes up meanwhile is batched into the next.
#[derive(Default)]
struct PeerQueue {
    queue: VecDeque<u64>,
    call: Option<RumourCall>,
}

/// A batch of rumours that a peer has not answered yet.
struct RumourCall {
    id: u64,
    deadline: Nanos,
    rumour_ids: Vec<u64>,
}

/// The hot rumours and a queue for each peer. Past `MAX_HOT_BYTES`, new ones are left to anti-
/// entropy.
#[derive(Default)]
pub(crate) struct RumourSpreader {
    own: Vec<Update>,
    hot: BTreeMap<u64, HotRumour>,
    hot_bytes: usize,
    started: u64,
    queues: BTreeMap<Uid, PeerQueue>,
}

impl RumourSpreader {
    pub(crate) fn start(&mut self, update: Update) {
        self.own.push(update);
    }

    fn add_hot(&mut self, updates: Vec<Update>, told: Vec<Uid>) {
        let mut rest = &updates[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let mut count = 0;
            while count < rest.len() && bytes < MESSAGE_BYTES / 2 {
                bytes += rest[count].bytes();
                count += 1;
            }
            let updates = rest.split_off(..count).unwrap_or_default().into();
            if self.hot_bytes + bytes <= MAX_HOT_BYTES {
                self.started += 1;
                self.hot_bytes += bytes;
                self.hot.insert(
                    self.started,
                    HotRumour {
                        updates,
                        bytes,
                        told: told.clone(),
                        to_tell: FANOUT,
                        open: 0,
                        known_replies_left: STOP_AFTER_KNOWN,
                    },
                );
            }
        }
    }

    pub(crate) fn feedback(&mut self, from: Uid, call: u64, fresh: &[bool]) {
        let Some(peer_queue) = self.queues.get_mut(&from) else { return };
        let Some(answered) = peer_queue.call.take_if(|open| open.id == call) else { return };
        for (at, id) in answered.rumour_ids.into_iter().enumerate() {
            self.count_reply(id, fresh.get(at) == Some(&true));
        }
    }

    pub(crate) fn abandon(&mut self, call: u64) {
        let peer = self
            .queues
            .iter()
            .find(|(_, peer_queue)| peer_queue.call.as_ref().is_some_and(|open| open.id == call));
        if let Some((&peer, _)) = peer {
            self.feedback(peer, call, &[]);
        }
    }

    fn count_reply(&mut self, id: u64, fresh: bool) {
        if let Some(hot) = self.hot.get_mut(&id) {
            hot.open -= 1;
            hot.known_replies_left = hot.known_replies_left.saturating_sub(u32::from(!fresh));
            hot.to_tell += usize::from(hot.known_replies_left > 0);
        }
    }

    /// Picks peers for the hot rumours, and calls each peer that is free.
    pub(crate) fn send(
        &mut self,
        context: &ReplicaContext,
        rng: &mut Rng,
        out: &mut Vec<ReplicaOutput>,
    ) {
        let now = context.now.mono;
        let view = context.view;
        let own = std::mem::take(&mut self.own);
        self.add_hot(own, vec![view.me]);
        let reachable = |uid| view.peer(uid).filter(|peer| peer.status.is_live());
        let stuck = |uid: Uid, peer_queue: &PeerQueue| {
            reachable(uid).is_none()
                || peer_queue.call.as_ref().is_some_and(|open| now > open.deadline)
        };
        let dropped: Vec<_> =
            self.queues.extract_if(.., |&uid, peer_queue| stuck(uid, peer_queue)).collect();
        for (_, peer_queue) in dropped {
            peer_queue
                .queue
                .into_iter()
                .chain(peer_queue.call.into_iter().flat_map(|open| open.rumour_ids))
                .for_each(|id| self.count_reply(id, false));
        }

        for (&id, hot) in self.hot.iter_mut().filter(|(_, hot)| hot.to_tell > 0) {
            let live = view.peers.iter().filter(|peer| peer.status.is_live()).map(|peer| peer.uid);
            let mut untold: Vec<_> = live.filter(|uid| !hot.told.contains(uid)).collect();
            for _ in 0..std::mem::take(&mut hot.to_tell).min(untold.len()) {
                let peer = untold.swap_remove(rng.index(untold.len()));
                hot.told.push(peer);
                hot.open += 1;
                self.queues.entry(peer).or_default().queue.push_back(id);
            }
        }
        self.hot.retain(|_, hot| {
            self.hot_bytes -= if hot.open == 0 { hot.bytes } else { 0 };
            hot.open > 0
        });

        for (&uid, peer_queue) in self
            .queues
            .iter_mut()
            .filter(|(_, peer_queue)| peer_queue.call.is_none() && !peer_queue.queue.is_empty())
        {
            let mut sent = Vec::new();
            let mut rumours = Vec::new();
            let mut bytes = 0;
            while bytes < MESSAGE_BYTES / 2
                && let Some(id) = peer_queue.queue.pop_front()
            {
                let HotRumour { updates, told, bytes: size, .. } = &self.hot[&id];
                rumours.push(Rumour {
                    updates: updates.clone(),
                    told: told[told.len().saturating_sub(MAX_TOLD_LISTED)..].to_vec(),
                });
                bytes += size + MAX_TOLD_LISTED * 36;
                sent.push(id);
            }
            let call = rng.below(MAX_COUNT);
            peer_queue.call =
                Some(RumourCall { id: call, deadline: now + CALL_TIMEOUT, rumour_ids: sent });
            out.extend(reachable(uid).map(|peer| {
                ReplicaOutput::Send(peer.address.clone(), ReplicaMessage::Rumours { call, rumours })
            }));
        }
    }
}

impl Replica {
    /// For each rumour, whether any of it was news.
    pub(super) fn receive_rumours(
        &mut self,
        context: &mut ReplicaContext,
        from: Uid,
        rumours: Vec<Rumour>,
    ) -> io::Result<Vec<bool>> {
        // Until its first sync, peers do not wait for this node before they collect a tombstone. A
        // value taken now could therefore outlive its delete.
        if !self.state.ready {
            return Ok(Vec::new());
        }
        let receive_rumours = |Rumour { updates, mut told }| {
            let mut news = Vec::new();
            for update in updates.iter() {
                self.counters.by_rumour += 1;
                if self.accept(context, update)? {
                    news.push(update.clone());
                }
            }
            let fresh = !news.is_empty();
            told.push(from);
            self.rumours.add_hot(news, told);
            Ok(fresh)
        };
        rumours.into_iter().map(receive_rumours).collect()
    }
}
