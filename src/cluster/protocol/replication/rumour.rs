//! Rumours: new updates are pushed at once, in batches, until feedback says they are old news.
//! They are best effort; anti-entropy delivers whatever they miss.

use super::message::{Message, Rumour};
use super::version::Update;
use super::{CALL_TIMEOUT, MESSAGE_BYTES, Output, Replica, Step};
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
const PATIENCE: u32 = 2;
const MAX_HOT_BYTES: usize = 32 * 1024 * 1024;
/// How many of the told a message names.
const NAMED: usize = 16;

struct Hot {
    updates: Arc<[Update]>,
    bytes: usize,
    told: Vec<Uid>,
    /// Peers still to be picked, and peers that have not answered yet.
    to_tell: usize,
    open: usize,
    patience: u32,
}

/// One call at a time goes to a peer; what comes up meanwhile is batched into the next.
#[derive(Default)]
struct Lane {
    queue: VecDeque<u64>,
    call: Option<(u64, Nanos, Vec<u64>)>,
}

#[derive(Default)]
pub struct Mill {
    own: Vec<Update>,
    hot: BTreeMap<u64, Hot>,
    hot_bytes: usize,
    started: u64,
    lanes: BTreeMap<Uid, Lane>,
}

impl Mill {
    pub fn start(&mut self, update: Update) {
        self.own.push(update);
    }

    fn heat(&mut self, updates: Vec<Update>, told: Vec<Uid>) {
        let mut rest = &updates[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let count = rest
                .iter()
                .take_while(|update| {
                    bytes < MESSAGE_BYTES / 2 && {
                        bytes += update.bytes();
                        true
                    }
                })
                .count();
            let updates = rest.split_off(..count).unwrap_or_default().into();
            if self.hot_bytes + bytes <= MAX_HOT_BYTES {
                (self.started, self.hot_bytes) = (self.started + 1, self.hot_bytes + bytes);
                self.hot.insert(
                    self.started,
                    Hot {
                        updates,
                        bytes,
                        told: told.clone(),
                        to_tell: FANOUT,
                        open: 0,
                        patience: PATIENCE,
                    },
                );
            }
        }
    }

    pub fn feedback(&mut self, from: Uid, call: u64, fresh: &[bool]) {
        if let Some((_, _, sent)) =
            self.lanes.get_mut(&from).and_then(|lane| lane.call.take_if(|open| open.0 == call))
        {
            sent.into_iter()
                .enumerate()
                .for_each(|(at, id)| self.settle(id, fresh.get(at) == Some(&true)));
        }
    }

    pub fn abandon(&mut self, call: u64) {
        let peer = self
            .lanes
            .iter()
            .find(|(_, lane)| lane.call.as_ref().is_some_and(|open| open.0 == call));
        if let Some((&peer, _)) = peer {
            self.feedback(peer, call, &[]);
        }
    }

    fn settle(&mut self, id: u64, fresh: bool) {
        if let Some(hot) = self.hot.get_mut(&id) {
            hot.open -= 1;
            hot.patience = hot.patience.saturating_sub(u32::from(!fresh));
            hot.to_tell += usize::from(hot.patience > 0);
        }
    }

    /// Picks peers for the hot rumours, and calls each peer that is free.
    pub fn turn(&mut self, step: &Step, rng: &mut Rng, out: &mut Vec<Output>) {
        let (now, view) = (step.now.mono, step.view);
        let own = std::mem::take(&mut self.own);
        self.heat(own, vec![view.me]);
        let reachable = |uid| view.peer(uid).filter(|peer| peer.status.is_live());
        let stuck = |uid: Uid, lane: &Lane| {
            reachable(uid).is_none() || lane.call.as_ref().is_some_and(|open| now > open.1)
        };
        let dropped: Vec<_> = self.lanes.extract_if(.., |&uid, lane| stuck(uid, lane)).collect();
        for (_, lane) in dropped {
            lane.queue
                .into_iter()
                .chain(lane.call.into_iter().flat_map(|open| open.2))
                .for_each(|id| self.settle(id, false));
        }

        for (&id, hot) in self.hot.iter_mut().filter(|(_, hot)| hot.to_tell > 0) {
            let live = view.peers.iter().filter(|peer| peer.status.is_live()).map(|peer| peer.uid);
            let mut untold: Vec<_> = live.filter(|uid| !hot.told.contains(uid)).collect();
            for _ in 0..std::mem::take(&mut hot.to_tell).min(untold.len()) {
                let peer = untold.swap_remove(rng.index(untold.len()));
                hot.told.push(peer);
                hot.open += 1;
                self.lanes.entry(peer).or_default().queue.push_back(id);
            }
        }
        self.hot.retain(|_, hot| {
            self.hot_bytes -= if hot.open == 0 { hot.bytes } else { 0 };
            hot.open > 0
        });

        for (&uid, lane) in
            self.lanes.iter_mut().filter(|(_, lane)| lane.call.is_none() && !lane.queue.is_empty())
        {
            let (mut sent, mut rumours, mut bytes) = (Vec::new(), Vec::new(), 0);
            while let Some(id) =
                (bytes < MESSAGE_BYTES / 2).then(|| lane.queue.pop_front()).flatten()
            {
                let Hot { updates, told, bytes: size, .. } = &self.hot[&id];
                rumours.push(Rumour {
                    updates: updates.clone(),
                    told: told[told.len().saturating_sub(NAMED)..].to_vec(),
                });
                bytes += size + NAMED * 36;
                sent.push(id);
            }
            let call = rng.below(MAX_COUNT);
            lane.call = Some((call, now + CALL_TIMEOUT, sent));
            out.extend(reachable(uid).map(|peer| {
                Output::Send(peer.address.clone(), Message::Rumours { call, rumours })
            }));
        }
    }
}

impl Replica {
    /// For each rumour, whether any of it was news.
    pub(super) fn hear(
        &mut self,
        step: &mut Step,
        from: Uid,
        rumours: Vec<Rumour>,
    ) -> io::Result<Vec<bool>> {
        // Before its first sync a node is on nobody's roster, so it must hold nothing from elsewhere.
        if !self.state.ready {
            return Ok(Vec::new());
        }
        let hear = |Rumour { updates, mut told }| {
            let mut news = Vec::new();
            for update in updates.iter() {
                self.counters.by_rumour += 1;
                news.extend(self.accept(step, update)?.then(|| update.clone()));
            }
            let fresh = !news.is_empty();
            told.push(from);
            self.mill.heat(news, told);
            Ok(fresh)
        };
        rumours.into_iter().map(hear).collect()
    }
}
