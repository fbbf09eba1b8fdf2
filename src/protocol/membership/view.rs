//! A snapshot of the table, for everyone outside the protocol.

use super::backstop::LastAdvance;
use super::guests::Guest;
use super::isolation::Reach;
use super::message::SenderId;
use super::record::Status;
use super::table::TableEntry;
use super::{Membership, Phase};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::cause::{Cause, Finding};
use kvnode_values::tags::Tags;
use kvnode_values::time::{MS, Stamp};
use serde_json::{Value, json};
use std::sync::Arc;

/// One member, as one node saw it at one moment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MemberInfo {
    /// Its name; by default its address.
    pub id: String,
    /// `host:port`, or empty for a guest that gave none.
    pub address: String,
    /// What this node believes of it.
    pub status: Status,
    /// Its short key, unique in the cluster. A guest has none, nor has a node that is joining.
    pub node_key: Option<u32>,
    /// Rises with each restart.
    pub generation: u64,
    /// When it first joined, in milliseconds since the Unix epoch on its own clock.
    pub joined_timestamp: u64,
    /// When its counter last moved, in milliseconds since the Unix epoch on this node's clock.
    pub last_seen: u64,
    /// What it says that it is.
    pub tags: Tags,
    /// It is the node whose view this is, and it hears fewer than half of the members.
    pub isolated: bool,
    /// A guest's own.
    timeout_ms: Option<u64>,
    #[doc(hidden)]
    pub uid: Option<Uid>,
    pub(crate) heartbeat: u64,
    pub(crate) software: Option<String>,
    /// Why it is suspected or dead, if it is.
    #[doc(hidden)]
    pub finding: Option<Arc<Finding>>,
}

fn last_seen(now: Stamp, advanced: LastAdvance) -> u64 {
    now.wall_ms.saturating_sub(advanced.age(now.mono) / MS)
}

impl MemberInfo {
    /// Why it is suspected or dead, if it is: `timeout`, `refused`, `replaced` or `counter`.
    pub fn cause(&self) -> Option<&'static str> {
        View::cause_of(self).map(Cause::name)
    }

    /// Its entry in `GET /members`.
    #[doc(hidden)]
    pub fn to_json(&self) -> Value {
        let finding = self.finding.as_deref();
        json!({
            "id": self.id,
            "address": self.address,
            "status": self.status.name(),
            "tags": self.tags,
            "last_heartbeat": self.heartbeat,
            "last_timestamp": self.last_seen / 1000,
            "last_seen": self.last_seen,
            "joined_timestamp": self.joined_timestamp,
            "node_key": self.node_key,
            "generation": self.generation,
            "version": self.software,
            "uid": self.uid,
            "guest": self.uid.is_none(),
            "isolated": self.isolated,
            "timeout_ms": self.timeout_ms,
            "cause": self.cause(),
            "seen_by": finding.map(|finding| &finding.seen_by),
            "silence_us": finding.map(|finding| finding.silence_us),
        })
    }

    pub(super) fn of_member(now: Stamp, entry: &TableEntry) -> Self {
        let record = &entry.record;
        Self {
            id: record.id.clone(),
            address: record.address.to_string(),
            status: entry.status,
            node_key: Some(record.key).filter(|&key| key > 0),
            generation: record.generation,
            joined_timestamp: record.joined_ms,
            last_seen: last_seen(now, entry.moved),
            tags: record.tags.clone(),
            isolated: false,
            timeout_ms: None,
            uid: Some(record.uid),
            heartbeat: entry.version,
            software: Some(record.software.clone()),
            finding: entry.finding.clone(),
        }
    }

    fn of_guest(now: Stamp, guest: &Guest) -> Self {
        Self {
            id: guest.news.id.clone(),
            address: guest.news.address.as_ref().map_or(String::new(), ToString::to_string),
            status: guest.status.unwrap_or(Status::Alive),
            node_key: None,
            generation: 0,
            joined_timestamp: guest.news.joined_ms,
            last_seen: last_seen(now, guest.advanced),
            tags: guest.tags(),
            isolated: false,
            timeout_ms: guest.own_timeout().map(|timeout| timeout / MS),
            uid: None,
            heartbeat: guest.news.counter,
            software: None,
            finding: None,
        }
    }
}

impl Membership {
    /// A snapshot of the table, for other threads.
    pub fn view(&self, now: Stamp) -> View {
        let members = self.table.entries.values().map(|entry| self.show_member(now, entry));
        let guests = self.guests.0.values().map(|guest| self.show_guest(now, guest));
        let peer = |entry: &TableEntry| Peer {
            uid: entry.record.uid,
            address: entry.record.address.clone(),
            status: entry.status,
            ephemeral: entry.record.ephemeral,
            is_gone_for_good: entry.record.retired || entry.record.replaced,
            is_written_off: entry.record.written_off,
            has_left_cleanly: entry.record.left && !entry.record.forced_leave,
        };
        View {
            me: self.table.me,
            cluster: self.cluster,
            cluster_name: self.config.cluster_name.clone(),
            founder: self.founder,
            joined_ms: self.table.own().record.joined_ms,
            waiting: self.attempts.waiting.clone(),
            filling: self.cluster.is_none()
                || (!self.knows_guests && self.table.live().next().is_some()),
            members: members.chain(guests).collect(),
            peers: self.table.others().map(peer).collect(),
            retired: self.table.own().record.retired,
            running: self.is_active(),
            stopping: matches!(self.phase, Phase::Stopping | Phase::Spent),
            ephemeral: self.config.ephemeral,
            reach: self.isolation.reach,
            unreachable: self.reachability.is_lost().then(|| self.why_unreachable()),
            disputed: self.why_disputed(),
        }
    }

    pub(super) fn show_member(&self, now: Stamp, entry: &TableEntry) -> MemberInfo {
        let by_counter = || self.table.timeouts.status(self.table.age(now.mono, entry));
        let mut member = self.unless_outdated(MemberInfo::of_member(now, entry), by_counter);
        if entry.record.uid == self.table.me {
            member.isolated = self.isolation.is_isolated();
            if self.reachability.is_lost() && self.is_active() {
                member.status = Status::Dead;
                member.finding = Some(self.table.accusation(entry, 0).into());
            }
        }
        self.explained(now, member, entry.moved)
    }

    pub(super) fn show_guest(&self, now: Stamp, guest: &Guest) -> MemberInfo {
        let by_counter = || guest.status_by_counter(now.mono, &self.table.guest_timeouts);
        let member = self.unless_outdated(MemberInfo::of_guest(now, guest), by_counter);
        self.explained(now, member, guest.advanced)
    }

    /// Where nothing else explains a suspicion or a death, the counter does.
    fn explained(&self, now: Stamp, mut member: MemberInfo, moved: LastAdvance) -> MemberInfo {
        if matches!(member.status, Status::Suspected | Status::Dead) && member.finding.is_none() {
            member.finding = Some(self.table.stalled_counter(moved.age(now.mono)).into());
        }
        member
    }

    /// A node that is out of the cluster hears no heartbeats and its table stands still, so it must
    /// not go on showing others as alive. A retired node's table can be of any age.
    fn unless_outdated(&self, member: MemberInfo, by_counter: impl Fn() -> Status) -> MemberInfo {
        let own = &self.table.own().record;
        let status = match member.status {
            status if !status.is_live() => status,
            _ if own.retired => Status::Dead,
            _ if own.left && by_counter() != Status::Alive => by_counter(),
            status => status,
        };
        MemberInfo { status, ..member }
    }
}

/// A full member, as the store needs it.
#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub uid: Uid,
    pub address: Address,
    pub status: Status,
    /// It retires itself when it stops.
    pub ephemeral: bool,
    /// It is retired, or another node has taken its place.
    pub is_gone_for_good: bool,
    /// It was retired by force.
    pub is_written_off: bool,
    /// It handed its writes over, and said goodbye.
    pub has_left_cleanly: bool,
}

/// The cluster as this node saw it at one moment.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// The node whose view this is.
    pub me: Uid,
    /// `None` until it has founded or joined one.
    pub cluster: Option<Uid>,
    /// The name that this node was given for it.
    pub cluster_name: Option<Arc<str>>,
    /// This node made the cluster, so there is nothing for it to catch up on.
    pub founder: bool,
    /// When it joined, on the wall clock.
    pub joined_ms: u64,
    /// Why it has not joined yet.
    pub waiting: Option<String>,
    /// It has just started, so live guests or members may be missing.
    pub filling: bool,
    /// Members, this one included, and then guests.
    pub members: Vec<MemberInfo>,
    /// The other members, in order of uid.
    pub peers: Vec<Peer>,
    /// Whether it has been retired.
    pub retired: bool,
    /// Whether it has neither left nor been retired.
    pub running: bool,
    /// It takes no more writes, and hands over those that it has.
    pub stopping: bool,
    /// It retires itself when it stops.
    pub ephemeral: bool,
    /// How many members it hears.
    pub reach: Reach,
    /// What to tell the user, if no member can call it.
    pub unreachable: Option<String>,
    /// What to tell the user, if it may be in the wrong cluster.
    pub disputed: Option<String>,
}

impl View {
    /// What goes on this node's envelopes.
    pub fn sender(&self) -> SenderId {
        SenderId { uid: self.me, cluster: self.cluster, name: self.cluster_name.clone() }
    }

    /// Another member, as replication sees it.
    pub fn peer(&self, uid: Uid) -> Option<&Peer> {
        self.peers.binary_search_by_key(&uid, |peer| peer.uid).ok().map(|at| &self.peers[at])
    }

    /// Whether that member is known and retired.
    pub fn is_retired(&self, uid: Uid) -> bool {
        self.peer(uid).is_some_and(|peer| peer.status == Status::Retired)
    }

    /// Whether that is this node, or a member that is alive or suspected.
    pub fn is_live(&self, uid: Uid) -> bool {
        uid == self.me || self.peer(uid).is_some_and(|peer| peer.status.is_live())
    }

    /// The first few of these members' ids, for a message.
    pub(crate) fn names(&self, uids: impl IntoIterator<Item = Uid>) -> String {
        const LISTED: usize = 5;
        let is_unique = |id: &str| self.members.iter().filter(|it| it.id == id).count() == 1;
        let name = |uid| match self.member(uid) {
            Some(member) if is_unique(&member.id) => member.id.clone(),
            Some(member) => format!("the {} with uid {uid}", member.id),
            None => format!("node {uid}"),
        };
        let mut uids = uids.into_iter();
        let listed = uids.by_ref().take(LISTED).map(name).collect::<Vec<_>>().join(", ");
        match uids.count() {
            0 => listed,
            rest => format!("{listed} and {rest} more"),
        }
    }

    /// Why it is suspected or dead, if it is.
    pub fn cause_of(member: &MemberInfo) -> Option<Cause> {
        member.finding.as_ref().map(|finding| finding.cause)
    }

    /// A member, as users see it.
    pub fn member(&self, uid: Uid) -> Option<&MemberInfo> {
        self.members.iter().find(|member| member.uid == Some(uid))
    }

    /// The body of `GET /members`, which is also the plain list that guests are sent.
    pub fn list(&self, all: bool) -> Value {
        self.list_where(|member| all || member.status.is_live())
    }

    pub fn list_where(&self, wanted: impl Fn(&MemberInfo) -> bool) -> Value {
        let mut listed: Vec<_> = self.members.iter().filter(|member| wanted(member)).collect();
        listed.sort_by_key(|member| (&member.id, !member.status.is_live()));
        listed.into_iter().map(MemberInfo::to_json).collect()
    }
}
