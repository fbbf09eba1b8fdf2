//! The replicated store. Pure: time, messages and a transaction in, outputs out.
//!
//! The caller commits the transaction before it acts on any reply or output, so nothing leaves a
//! node before it is on its disk. If the commit fails, it drops them and loads the replica again.

mod acceptor;
mod anti_entropy;
mod canvass;
mod catch_up;
mod collect;
mod compare;
mod condition;
mod consensus;
mod copy;
mod council;
mod election;
mod graves;
mod handover;
mod lag;
mod link;
mod message;
mod numbering;
mod pass;
mod questions;
mod requester;
mod round;
pub mod rows;
mod rumour;
mod shed;
mod source;
pub mod storage;
mod turns;
mod version;
mod version_vector;
mod vote;
mod write;

pub use catch_up::CATCH_UP_TIMEOUT;
pub use condition::{Condition, Revisions};
pub use council::Council;
pub use handover::HandoverOutcome;
pub use link::Transfer;
pub use message::ReplicaMessage;
pub use round::ROUND_TIMEOUT;
pub use version::Version;
pub use version::{Content, MAX_KEY_BYTES, MAX_VALUE_BYTES, Revision, Time, Update};
pub use write::Written;
pub use write::{WriteOutcome, WriteRequest};

use crate::error::StoreError;
use crate::membership::View;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::rng::Rng;
use kvnode_values::time::{Nanos, SECOND, Stamp};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use storage::{StorageRead, StorageWrite};
use version_vector::VersionVector;

/// A call is given up after this long without an answer or word that it is `still_open`. That is
/// the backstop for an `unanswered` that got lost.
const CALL_TIMEOUT: Nanos = 5 * SECOND;
/// The most that a message carries, unless one update alone is more. Escaping can double it.
const MESSAGE_BYTES: usize = 1024 * 1024;

/// Ties something that takes several transactions to its outcome, until the replica is loaded again.
pub type Ticket = u64;

/// The pace of anti-entropy, and what a replica keeps.
#[derive(Clone, Debug)]
pub struct ReplicaConfig {
    /// The usual wait between syncs.
    pub sync_interval: Nanos,
    /// The wait after a sync that found the node far behind.
    pub catch_up_interval: Nanos,
    /// Updates asked for in one page of a sync.
    pub page_updates: usize,
    /// The pause after each page of a sync.
    pub page_pause: Nanos,
    /// A further pause for each update in the page.
    pub update_pause: Nanos,
    /// A tombstone is kept for at least this long after everyone has it.
    pub tombstone_grace: Nanos,
    /// The first sync skips values older than this.
    pub bootstrap_max_age_ms: Option<u64>,
}

/// The replica's own state, which is committed together with the data that it describes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReplicaState {
    /// The node whose data this is.
    pub owner: Uid,
    /// The first sync has ended.
    pub ready: bool,
    #[serde(rename = "marks")]
    vector: VersionVector,
    /// No collected tombstone is later than this.
    floor: Time,
    /// Tombstones up to this time may have been collected without leaving a grave here.
    #[serde(default)]
    graves_after: Option<Time>,
    collected: VersionVector,
    skipped: Option<Skipped>,
    /// Every node that may hold data. A source adds a requester before it sends it any.
    roster: BTreeSet<Uid>,
    /// What other disks were known to have, when this node last stopped.
    #[serde(default)]
    shared: handover::SharedWrites,
    #[serde(default)]
    acceptor: acceptor::AcceptorState,
    /// A pass over all rows that is under way.
    pass: Option<pass::FullPass>,
    /// Keys that have a value.
    pub keys: u64,
    /// Deletes that are still stored.
    pub tombstones: u64,
}

/// What a node that chose to skip old values does not hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Skipped {
    before_ms: u64,
    /// The dots that its version vector has, but may not hold.
    #[serde(rename = "marks")]
    vector: VersionVector,
}

impl ReplicaState {
    /// Whether it holds every key, as far as it has heard.
    pub fn is_whole(&self) -> bool {
        self.ready && self.pass.is_none() && self.skipped.is_none()
    }

    /// The latest council that this node knows of.
    pub fn council(&self) -> &Arc<Council> {
        &self.acceptor.council
    }

    /// Whether that node has ever been given data.
    pub fn knows_of(&self, uid: Uid) -> bool {
        self.roster.contains(&uid)
    }

    /// The state of an empty store.
    pub fn new(owner: Uid) -> Self {
        Self { owner, ..Default::default() }
    }

    /// Reads the state's row.
    pub fn load(disk: &dyn StorageRead) -> io::Result<Self> {
        let mut state = Err("it has no state row".into());
        disk.get(rows::STATE, &mut |bytes| {
            state = serde_json::from_slice(bytes).map_err(|error| error.to_string())
        })?;
        state.map_err(|why: String| io::Error::new(io::ErrorKind::InvalidData, why))
    }

    /// Writes the state's row.
    pub fn store(&self, disk: &mut dyn StorageWrite) -> io::Result<()> {
        disk.put(rows::STATE, &serde_json::to_vec(self)?)
    }
}

/// Something that the replica asks its caller to do once the transaction is committed.
#[derive(Debug)]
pub enum ReplicaOutput {
    /// Call this address with this message.
    Send(Address, ReplicaMessage),
    /// A key has a new current version.
    Changed(Update),
    /// A write that was `WriteOutcome::Pending` has come to this.
    WriteEnded(Ticket, WriteOutcome),
    /// A catch-up has ended.
    CaughtUp(Ticket, Result<(), StoreError>),
    /// Log this.
    Note(Note),
}

/// What every call to the replica is given: the time, the cluster, and the open transaction.
pub struct ReplicaContext<'a> {
    /// When the call is made.
    pub now: Stamp,
    /// The cluster, as the membership last published it.
    pub view: &'a View,
    /// The open transaction.
    pub disk: &'a mut dyn StorageWrite,
}

/// Figures for the metrics, since the replica was loaded.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicaCounters {
    /// Updates that peers sent, wanted or not.
    pub by_rumour: u64,
    pub by_sync: u64,
    pub collected: u64,
    /// Updates that a source is known to have, and this node still lacks.
    pub lag_updates: u64,
    last_sync: Option<Nanos>,
    /// Since when a live peer has had writes that this node lacks, or has answered no sync.
    behind_since: Option<Nanos>,
    /// It has caught up with every member, and counts as in step until then.
    synced_until: Nanos,
}

/// One node's copy of the store, with its part in rumours, anti-entropy, conflict votes and
/// tombstone collection. The rows are on disk, and each transaction ends with `finish`.
///
/// For every dot in its version vector, the node holds that update or one that outranks it, or has collected
/// a tombstone that does. The one exception is old values that it was told to skip, which it
/// records and never offers to others. Merging gives the same result in any order, so replicas with
/// the same vector hold the same values. A tombstone is collected only when every member that is not
/// retired has it, so a deleted value cannot return.
pub struct Replica {
    copy: copy::LocalCopy,
    /// The state as of the last transaction.
    stored: ReplicaState,
    consensus: consensus::Consensus,
    sync: anti_entropy::AntiEntropy,
    handover: handover::Handover,
    shedding: shed::Shedding,
}

impl Replica {
    /// Continues from a stored state. `seed` decides everything random.
    pub fn new(config: ReplicaConfig, mut state: ReplicaState, seed: u64) -> Self {
        state.graves_after.get_or_insert(state.floor);
        let mut rng = Rng::new(seed);
        Self {
            consensus: consensus::Consensus {
                acceptor: acceptor::Acceptor::new(rng.bits()),
                ..Default::default()
            },
            sync: anti_entropy::AntiEntropy::new(config),
            handover: Default::default(),
            shedding: Default::default(),
            stored: state.clone(),
            copy: copy::LocalCopy {
                shared: state.shared.clone(),
                state,
                numbering: Default::default(),
                rumours: Default::default(),
                polls: Default::default(),
                is_handing_over: false,
                counters: Default::default(),
                rng,
                out: Vec::new(),
            },
        }
    }

    /// What is committed with the data.
    pub fn state(&self) -> &ReplicaState {
        &self.copy.state
    }

    /// For a replica that takes the place of another in the same process.
    pub fn count_on_from(&mut self, counters: ReplicaCounters) {
        self.copy.counters = counters;
    }

    /// For the metrics.
    pub fn counters(&self) -> ReplicaCounters {
        self.copy.counters
    }

    /// Begins a catch-up, which ends with a `ReplicaOutput::CaughtUp` that has this ticket.
    pub fn catch_up(&mut self) -> Ticket {
        self.sync.catch_ups.request()
    }

    /// Does whatever has fallen due.
    pub fn tick(&mut self, context: &mut ReplicaContext) -> io::Result<()> {
        if context.view.cluster.is_none() || context.view.retired {
            return Ok(());
        }
        self.copy.state.ready |= context.view.founder;
        self.copy.polls.expire(context.now.mono);
        self.sync.review_sources(&mut self.copy, context);
        // First, because it waits for a sync to end, and a new one may start at every tick.
        self.sync.collect(&mut self.copy, context)?;
        if !self.copy.is_handing_over {
            self.sync.advance_sync(&mut self.copy, context);
        }
        Ok(())
    }

    /// Takes a message from a member of this cluster, and returns the reply.
    pub fn receive(
        &mut self,
        context: &mut ReplicaContext,
        from: Uid,
        message: ReplicaMessage,
    ) -> io::Result<Option<ReplicaMessage>> {
        use ReplicaMessage::{AskVector, HandOver, HandedOver};
        // All that passes between a retired node and a member is its handover.
        let is_welcome = match message {
            AskVector { .. } | HandOver { .. } => !context.view.retired,
            ReplicaMessage::Vector { .. } | HandedOver { .. } => true,
            _ => !context.view.retired && !context.view.is_retired(from),
        };
        if !is_welcome || from == context.view.me || !message.is_sound(context.now.wall_ms) {
            return Ok(None);
        }
        if let Some(report) = message.report() {
            self.consensus.learn_council(&mut self.copy, context.view, &report.council);
            self.copy.renumber(context, &report.vector)?;
        }
        match message {
            ReplicaMessage::Rumours { call, rumours } => {
                return Ok(Some(ReplicaMessage::Feedback {
                    call,
                    fresh: self.copy.receive_rumours(context, from, rumours)?,
                }));
            }
            ReplicaMessage::Pull { call, report, want, limit, max_bytes, count } => {
                let terms = source::PageTerms { updates: limit, bytes: max_bytes, count };
                return self
                    .sync
                    .answer_pull(&mut self.copy, context, (from, call), report, want, terms)
                    .map(Some);
            }
            ReplicaMessage::Compare { call, checksum, wall_ms } => {
                return self
                    .sync
                    .answer_compare(&mut self.copy, context, from, call, checksum, wall_ms)
                    .map(Some);
            }
            ReplicaMessage::Poll { call, key } => {
                let holds = rows::current(context.disk, false, &key)?.map(|version| version.uuid);
                return Ok(Some(ReplicaMessage::Ballot { call, holds }));
            }
            ReplicaMessage::Feedback { call, fresh } => {
                let carried = self.copy.rumours.feedback(from, call, &fresh);
                if !fresh.is_empty() {
                    self.copy.shared.note(context.view, from, &carried);
                }
            }
            ReplicaMessage::AskVector { call } => {
                let (report, is_whole) = (self.copy.report(context), self.copy.state.is_whole());
                return Ok(Some(ReplicaMessage::Vector { call, report, is_whole }));
            }
            ReplicaMessage::Vector { call, report, is_whole } => {
                self.sync.catch_ups.take_vector(context, from, call, &report);
                self.handover.take_vector(from, call, &report.vector, is_whole)
            }
            ReplicaMessage::HandOver { call, updates } => {
                let doubted = self.inherit(context, from, updates)?;
                return Ok(Some(ReplicaMessage::HandedOver { call, doubted }));
            }
            ReplicaMessage::HandedOver { call, doubted } => {
                self.take_handover_reply(context, from, call, doubted)
            }
            ReplicaMessage::Questions { call, questions } => {
                let answers =
                    self.consensus.answer_questions(&mut self.copy, context, questions)?;
                return Ok(Some(ReplicaMessage::Answers { call, answers }));
            }
            ReplicaMessage::Answers { call, answers } => {
                self.consensus.take_answers(&mut self.copy, context, from, call, answers)
            }
            ReplicaMessage::Pulled { call, report, page } => {
                self.sync.take_page(&mut self.copy, context, from, call, report, page)?
            }
            ReplicaMessage::Compared { call, agreement } => {
                self.sync.take_comparison(&mut self.copy, context, from, call, agreement)?
            }
            ReplicaMessage::Ballot { call, holds } => {
                self.copy.count_ballot(context, from, call, holds)?
            }
        }
        Ok(None)
    }

    /// A call that got no answer need not be waited for any longer.
    pub fn unanswered(&mut self, now: Nanos, call: u64) {
        self.copy.rumours.abandon(call);
        self.handover.abandon(call);
        self.sync.catch_ups.abandon(call);
        self.consensus.canvasses.abandon(call);
        self.sync.requester.abandon(now, call);
    }

    /// A call is still under way, as on a slow link, and is waited for anew.
    pub fn still_open(&mut self, now: Nanos, call: u64) {
        self.copy.rumours.extend(now, call);
        self.handover.extend(now, call);
        self.sync.requester.extend(now, call);
    }

    /// How a call to a peer and its answer crossed the link. Later messages are sized by that.
    pub fn measured(&mut self, peer: Uid, sent: Transfer, received: Transfer) {
        self.sync.links.learn(peer, sent, received);
    }

    /// Ends a transaction. Act on the outputs once it has been committed.
    pub fn finish(&mut self, context: &mut ReplicaContext) -> io::Result<Vec<ReplicaOutput>> {
        if context.view.cluster.is_some() && !context.view.retired {
            self.consensus.advance_election(&mut self.copy, context)?;
        }
        self.consensus.advance_rounds(&mut self.copy, context)?;
        self.consensus.send_questions(&mut self.copy, context);
        self.consensus.acceptor.ask_for_catch_up(|| self.sync.catch_ups.request());
        self.sync.advance_catch_up(&mut self.copy, context);
        for (ticket, has_heard_all) in self.sync.catch_ups.ended.drain(..) {
            self.consensus.acceptor.note_catch_up(ticket, has_heard_all);
        }
        // A handover has the link to itself.
        if !self.copy.is_handing_over {
            self.copy.rumours.send(
                context,
                &self.sync.links,
                &mut self.copy.rng,
                &mut self.copy.out,
            );
        }
        self.hand_over(context)?;
        self.sync.review_lag(&mut self.copy, context);
        if self.copy.state != self.stored {
            self.copy.state.store(context.disk)?;
            self.stored.clone_from(&self.copy.state);
        }
        Ok(std::mem::take(&mut self.copy.out))
    }
}
