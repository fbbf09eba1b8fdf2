//! Who is in the cluster, and who is alive. Pure: time and messages in, outputs out.

mod attempts;
mod backstop;
mod discovery;
mod dispute;
mod gossip;
mod guests;
mod identity;
mod inquiry;
mod interface;
mod isolation;
mod join;
mod message;
mod operator;
mod pace;
mod patience;
mod probes;
mod quorum;
mod reachability;
mod record;
mod ring;
mod seeds;
mod status;
mod table;
mod tags;
mod tethers;
mod verdicts;
mod view;

pub use discovery::MAX_CANDIDATES;
pub use guests::GuestNews;
pub use guests::{GUEST_TIMEOUTS_MS, GuestTerms};
pub use identity::copy_is_running;
pub use interface::{MembershipConfig, MembershipOutput, SaveUrgency, SavedMembership};
pub use isolation::Reach;
pub use message::MembershipMessage;
pub use message::SenderId;
pub use operator::{Announcement, Denied};
pub use pace::GossipLevel;
pub use record::MAX_ID_BYTES;
pub use record::{MemberRecord, Status};
pub use ring::{Observation, WatchReport};
pub use tethers::{TetherEvent, TetherOwner};
pub(crate) use view::Peer;
pub use view::{MemberInfo, View};

use crate::counter::ceiling;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::rng::Rng;
use kvnode_values::stall::Stall;
use kvnode_values::time::{MS, Nanos, SECOND, Stamp};
use status::StatusChange;
use std::net::SocketAddr;
use table::MemberTable;

/// `tick` must be called at least this often.
pub const TICK: Nanos = 100 * MS;
/// And this often while an inquiry is open.
const INQUIRY_TICK: Nanos = 25 * MS;
/// Input that comes more than a tick late means that this node was not running. The added
/// nanosecond makes it "more than", where `Stall::detect` means "at least".
const MIN_STALL: Nanos = TICK + 1;

/// How far a node has got with stopping.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Serving,
    /// It takes no more writes, and hands over those that it has.
    Stopping,
    /// It has done so, and retired itself.
    Spent,
    /// It has met the member of which it is a copy, and must not speak for that one.
    Copy,
}

/// One node's part in joining, gossip and failure detection. After each input, the caller must call
/// `take_outputs`, and save as urgently as that says before it sends anything.
///
/// No member is ever removed from the table, so none can be gossiped back to life. Records merge to
/// the same result in any order. Only a member itself raises its generation, incarnation and
/// heartbeat version, so only it can refute an accusation, and nothing undoes retirement. No
/// member is dead here until this node has itself failed to reach it. A node
/// key is given out only when a majority has promised it. Nodes of different clusters never merge,
/// and no timeout founds a cluster.
pub struct Membership {
    config: MembershipConfig,
    rng: Rng,
    table: MemberTable,
    guests: guests::Guests,
    ring: ring::Ring,
    tethers: tethers::Tethers,
    held: Option<verdicts::HeldAccusation>,
    inquiries: inquiry::Inquiries,
    timers: probes::ProbeTimers,
    isolation: isolation::Isolation,
    dispute: dispute::Dispute,
    reachability: reachability::Reachability,
    pace: pace::GossipPace,
    /// The last member of the latest slice.
    sliced_through: Uid,
    quorum: quorum::KeyQuorum,
    seeds: seeds::Seeds,
    former_peers: Vec<Address>,
    /// Until it has a cluster.
    discovery: Option<discovery::Discovery>,
    cluster: Option<Uid>,
    founder: bool,
    phase: Phase,
    /// Whether a peer has told it of the guests since it started: they are not saved.
    knows_guests: bool,
    last_input: Nanos,
    next_round: Nanos,
    attempts: attempts::JoinAttempts,
    next_error_log: Nanos,
    /// When its own uid has lately turned up at another address.
    duplicate_reports: Vec<Nanos>,
    save: SaveUrgency,
    out: Vec<MembershipOutput>,
}

impl Membership {
    /// Starts a new generation from what was saved. `seed` decides everything random.
    pub fn new(config: MembershipConfig, saved: SavedMembership, now: Stamp, seed: u64) -> Self {
        let tags = saved.tags.changed_like(&saved.configured_tags, &config.tags);
        let me = MemberRecord {
            tags: tags.unwrap_or_else(|_| config.tags.clone()),
            key: saved.key,
            joined_ms: saved.joined_ms,
            started_ms: now.wall_ms,
            software: env!("CARGO_PKG_VERSION").into(),
            crash_evidence: config.crash_evidence,
            gossip: config.gossip,
            ephemeral: config.ephemeral,
            generation: saved.generation.saturating_add(1),
            retired: saved.retired,
            ..MemberRecord::new(saved.uid, config.id.clone(), config.address.clone())
        };
        let mut table = MemberTable::new(&config, me, now.mono);
        saved.peers.iter().for_each(|news| table.learn(now.mono, news));
        let mut quorum = quorum::KeyQuorum::default();
        quorum.promises = saved.promises;
        let mut rng = Rng::new(seed);
        let mut membership = Self {
            seeds: seeds::Seeds::new(
                &[&config.seeds[..], &saved.former_peers].concat(),
                &config.address,
            ),
            former_peers: saved.former_peers,
            discovery: None,
            inquiries: inquiry::Inquiries::new(patience::Patience::new(config.watchers)),
            config,
            pace: pace::GossipPace::new(rng.below(pace::QUIET_ROUNDS)),
            sliced_through: saved.uid,
            rng,
            table,
            guests: guests::Guests::remembering(now.mono, saved.guests),
            ring: Default::default(),
            tethers: Default::default(),
            held: None,
            timers: Default::default(),
            isolation: Default::default(),
            dispute: Default::default(),
            reachability: Default::default(),
            quorum,
            cluster: saved.cluster,
            founder: saved.founder,
            phase: Phase::Serving,
            knows_guests: false,
            last_input: now.mono,
            next_round: now.mono,
            attempts: Default::default(),
            next_error_log: 0,
            duplicate_reports: Vec::new(),
            save: SaveUrgency::First,
            out: Vec::new(),
        };
        if membership.cluster.is_none() {
            membership.start_discovery();
        }
        membership.apply_changes(now, true);
        membership.sync_with_everyone(now.mono);
        membership
    }

    /// `last_ack` tells when a watched member last answered.
    pub fn tick(&mut self, now: Stamp, last_ack: &dyn Fn(Uid) -> Option<Nanos>) {
        self.notice_stall(now.mono);
        if !self.is_active() {
            return;
        }
        self.retry_join(now);
        let round = now.mono >= self.next_round;
        if round {
            let wait = self.config.interval + self.rng.below(self.config.interval_spread);
            let planned = self.next_round + wait;
            self.next_round = if planned > now.mono { planned } else { now.mono + wait };
            self.table.beat(now.mono);
        }
        self.note_acks(now.mono, last_ack);
        self.notice_being_unreachable(now.mono);
        self.review_claim(now.mono);
        self.apply_changes(now, round);
        if round && self.cluster.is_some() {
            self.gossip(now.mono);
        }
    }

    /// The latest time for the next `tick`.
    pub fn next_tick(&self, now: Nanos) -> Nanos {
        match self.is_active() {
            false => now + TICK,
            true if self.inquiries.is_empty() && now > self.timers.hurry => {
                self.next_round.min(now + TICK)
            }
            true => self.next_round.min(now + INQUIRY_TICK),
        }
    }

    /// Takes a message, and returns the reply. `via` is the address that was called, if the message
    /// is itself a reply.
    pub fn receive(
        &mut self,
        now: Stamp,
        from: SenderId,
        via: Option<&Address>,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        self.notice_stall(now.mono);
        let is_claim = matches!(message, MembershipMessage::Claim);
        let is_foreign = self.notice_other_cluster(now, &from, via, is_claim);
        if let Some(address) = via {
            self.inquiries.note_refusal(&self.table, address, Some(from.uid));
        }
        if is_foreign {
            self.apply_changes(now, false);
            return (via.is_none() && !is_claim).then_some(MembershipMessage::OtherCluster);
        } else if self.table.entries.get(&from.uid).is_some_and(|entry| entry.record.retired) {
            // Two nodes that were each retired by the other's side must not echo for ever.
            let must_reply = !matches!(message, MembershipMessage::Retired { .. });
            return must_reply.then_some(MembershipMessage::Retired { uid: from.uid });
        } else if !self.is_active() || message.highest_count() >= ceiling(now.wall_ms) {
            let asked = matches!(message, MembershipMessage::Hello { .. })
                && self.table.own().record.retired;
            return asked.then_some(MembershipMessage::Retired { uid: self.table.me });
        }
        let between_members = self.cluster.is_some() && from.cluster.is_some();
        let reply = if between_members {
            self.knows_guests |= match &message {
                MembershipMessage::Sync { digests, .. } => !digests.is_empty(),
                // One that is no reply brings a single guest.
                MembershipMessage::Ack { .. } => via.is_some(),
                _ => false,
            };
            let is_probe_reply = matches!(message, MembershipMessage::ProbeReply { .. });
            let reply = self.receive_from_member(now, from.uid, message);
            if via.is_none() {
                self.refute(now.mono);
            }
            if !is_probe_reply {
                self.probe_if_dead(now.mono, from.uid);
            }
            reply
        } else {
            self.receive_join_message(now, from, via, message)
        };
        self.apply_changes(now, false);
        reply
    }

    /// Takes the result of a `MembershipOutput::LookUp`, and calls the addresses that are new.
    pub fn resolved(
        &mut self,
        now: Stamp,
        name: &Address,
        result: Result<Vec<SocketAddr>, String>,
    ) {
        self.notice_stall(now.mono);
        let new = self.seeds.resolved(now.mono, name, result);
        if let Some(discovery) = &mut self.discovery {
            let new = discovery.add(&self.seeds, new);
            self.call(new);
        } else if self.is_active() {
            self.sync_with_strangers(now.mono, new);
        }
    }

    /// What goes on this node's envelopes.
    pub fn sender(&self) -> SenderId {
        SenderId {
            uid: self.table.me,
            cluster: self.cluster,
            name: self.config.cluster_name.clone(),
        }
    }

    /// What the inputs since the last call ask for.
    pub fn take_outputs(&mut self) -> (SaveUrgency, Vec<MembershipOutput>) {
        let promised = if std::mem::take(&mut self.quorum.unsaved) {
            SaveUrgency::First
        } else {
            SaveUrgency::No
        };
        (
            std::mem::replace(&mut self.save, SaveUrgency::No).max(promised),
            std::mem::take(&mut self.out),
        )
    }

    /// The state to write to disk.
    pub fn saved(&self, now: Nanos) -> SavedMembership {
        let MemberRecord { uid, generation, key, joined_ms, retired, .. } =
            *self.table.own().record;
        let peers = self.table.others().map(|entry| self.table.news(now, entry)).collect();
        let cluster = self.cluster;
        let founder = self.founder;
        let promises = self.quorum.promises.clone();
        SavedMembership {
            uid,
            generation,
            cluster,
            founder,
            key,
            joined_ms,
            retired,
            spent: self.phase == Phase::Spent,
            former_peers: if cluster.is_none() { self.former_peers.clone() } else { Vec::new() },
            cluster_name: cluster.and(self.config.cluster_name.clone()),
            address: Some(self.config.address.clone()),
            tags: self.own_tags(),
            configured_tags: self.config.tags.clone(),
            promises,
            peers,
            guests: self.guests.live().map(|guest| guest.news.clone()).collect(),
            held_deaths: Vec::new(),
        }
    }

    fn is_active(&self) -> bool {
        let own = &self.table.own().record;
        !own.left && !own.retired
    }

    fn look_up_seeds(&mut self, now: Nanos) {
        self.out.extend(self.seeds.due_lookups(now).into_iter().map(MembershipOutput::LookUp));
    }

    fn notice_stall(&mut self, now: Nanos) {
        let stall = Stall::detect(self.last_input + TICK, now, MIN_STALL);
        self.last_input = self.last_input.max(now);
        if let Some(length) = stall.map(Stall::length) {
            self.table.clock.exclude_stall(length);
            self.inquiries.exclude_stall(length);
            self.inquiries.patience.note_stall(now, length);
            self.reachability.exclude_stall(length);
            self.guests.0.values_mut().for_each(|guest| guest.advanced.exclude_stall(length));
        }
    }

    /// Logs at most one such error in ten seconds: one that lasts would fill the log.
    fn log_rate_limited(&mut self, now: Nanos, event: &'static str, text: String) {
        if now >= self.next_error_log {
            self.next_error_log = now + 10 * SECOND;
            self.out.push(MembershipOutput::Note(Note::error(event, text)));
        }
    }

    fn update_statuses(&mut self, now: Stamp) {
        let mut has_returned = false;
        for StatusChange { uid, before } in self.table.update_statuses(&self.config, now.mono) {
            let entry = &self.table.entries[&uid];
            let is_same_run = entry.reported_generation == entry.record.generation;
            if before == Some(Status::Dead) && entry.status.is_live() && is_same_run {
                has_returned = true;
                self.inquiries.patience.note_trouble(now.mono, uid);
            }
            self.guests.0.remove(&entry.record.id);
            self.save = self.save.max(SaveUrgency::Soon);
            if uid != self.table.me {
                // Being out of the cluster is no verdict on a member that was known before.
                let member = match before {
                    None => self.show_member(now, entry),
                    Some(_) => MemberInfo::of_member(now, entry),
                };
                self.out.push(MembershipOutput::Changed(member, before));
            }
        }
        if has_returned {
            self.probe_the_dead(now.mono);
        }
    }

    /// Brings accusations, statuses and watches up to date with the table. With `by_time`, stalled
    /// counters are checked even if no record has changed.
    fn apply_changes(&mut self, now: Stamp, by_time: bool) {
        let mut is_due = by_time || !self.guests.0.is_empty();
        let mut is_eventful = self.isolation.holds_commands() || !self.inquiries.is_empty();
        // One crash or death can be what makes the evidence of another count.
        loop {
            is_due |= self.weigh_evidence(now.mono);
            // Before statuses change: broadcasts skip the dead, and the accused must get to refute.
            self.accuse(now.mono);
            is_due |= self.inquire(now.mono);
            if !(std::mem::take(&mut is_due) || self.table.changed) {
                break;
            }
            is_eventful = true;
            self.update_all_statuses(now);
            self.arrange_ring(now.mono);
        }
        if is_eventful {
            self.review_isolation(now);
            self.publish_doubts(now.mono);
        }
    }

    fn update_all_statuses(&mut self, now: Stamp) {
        let changed = self.table.changed;
        if changed {
            self.pace.stir();
            self.save = self.save.max(SaveUrgency::Soon);
            self.resolve_address_and_key_conflicts(now.mono);
        }
        self.update_statuses(now);
        // After statuses change, or a member with our id that has just returned would count as gone.
        if changed && self.resolve_id_conflicts(now.mono) {
            self.update_statuses(now);
        }
        if changed {
            self.report_record_changes(now);
        }
        for change in self.guests.update_statuses(now.mono, &self.table.guest_timeouts) {
            let guest = self.show_guest(now, &change.guest);
            self.save = self.save.max(SaveUrgency::Soon);
            if change.status_before != change.guest.status {
                self.out.push(MembershipOutput::Changed(guest.clone(), change.status_before));
            }
            if change.tags_before != guest.tags {
                self.out.push(MembershipOutput::TagsChanged(guest, change.tags_before));
            }
        }
    }
}
