//! What the membership is given, and what it asks of its caller.

use super::guests::GuestNews;
use super::isolation::Reach;
use super::message::MembershipMessage;
use super::pace::GossipLevel;
use super::record::{MemberRecord, News, Status};
use super::tethers::TetherOwner;
use super::view::MemberInfo;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::tags::Tags;
use kvnode_values::time::Nanos;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// This node's name, address and seeds, and the pace of gossip.
#[derive(Clone, Debug)]
pub struct MembershipConfig {
    /// Its name for people.
    pub id: String,
    /// Where others reach it.
    pub address: Address,
    /// It has nothing to do with a node that gives its cluster another name.
    pub cluster_name: Option<Arc<str>>,
    /// Members to join through. A name stands for all of its addresses.
    pub seeds: Vec<Address>,
    /// The fewest nodes that may found a cluster, this one included.
    pub bootstrap_expect: usize,
    /// The time between rounds of gossip.
    pub interval: Nanos,
    /// A random extra wait before each round, up to this.
    pub interval_spread: Nanos,
    /// Peers called in each round.
    pub fanout: usize,
    /// Rounds for which a counter may stand still until its member is suspected.
    pub suspect_beats: u64,
    /// The same, until it is dead.
    pub dead_beats: u64,
    /// The watchers' timeout; `None` for no watchers.
    pub watchers: Option<Nanos>,
    /// Whether it gives and weighs evidence of a crash.
    pub crash_evidence: bool,
    /// The least gossip that it can do with.
    pub gossip: GossipLevel,
    /// Whether it retires itself when it stops.
    pub ephemeral: bool,
    /// Those that its settings give it.
    pub tags: Tags,
}

/// What must survive a restart.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedMembership {
    /// Drawn once, when the data folder is made.
    pub uid: Uid,
    /// That of the last run; the next one has a higher one.
    pub generation: u64,
    /// `None` until the node has founded or joined one.
    pub cluster: Option<Uid>,
    /// Whether this node founded the cluster.
    pub founder: bool,
    /// Its node key; 0 until it has one.
    pub key: u32,
    /// When it joined, on the wall clock.
    pub joined_ms: u64,
    /// Whether it has been retired, which is final.
    pub retired: bool,
    /// It retired itself once a peer had all of its writes, so its folder holds nothing of worth.
    #[serde(default)]
    pub spent: bool,
    /// Until it has joined: the members that the spent node before it knew, whose cluster it is for.
    #[serde(default)]
    pub former_peers: Vec<Address>,
    /// The name that it was given for its cluster.
    #[serde(default)]
    pub cluster_name: Option<Arc<str>>,
    /// Where others reached it.
    #[serde(default)]
    pub address: Option<Address>,
    /// Those that it had.
    #[serde(default)]
    pub tags: Tags,
    /// Those that its settings gave it, which show what has been changed since.
    #[serde(default)]
    pub configured_tags: Tags,
    /// For each node key that it has voted on, whom it voted for.
    pub promises: BTreeMap<u32, Uid>,
    /// The other members, as last known.
    pub peers: Vec<News>,
    /// The live guests, so that one which dies around a restart is still declared.
    #[serde(default)]
    pub guests: Vec<GuestNews>,
    /// The members whose deaths have not run the user's command yet, because this node was cut off.
    #[serde(default)]
    pub held_deaths: Vec<Uid>,
}

impl SavedMembership {
    /// The state of a new node, in the folder of this spent one.
    pub fn successor(&self, uid: Uid) -> Self {
        let members = self.peers.iter().filter(|news| !news.record.is_gone() && !news.dead);
        let former_peers = members.map(|news| news.record.address.clone()).collect();
        Self { uid, former_peers, ..Default::default() }
    }
}

/// How soon `Membership::saved` must reach the disk. Later variants are more urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SaveUrgency {
    /// Nothing has changed.
    No,
    /// In the background; a crash may lose it.
    Soon,
    /// At once, before any output or reply is acted on.
    First,
}

/// Something that the membership asks its caller to do.
#[derive(Debug)]
pub enum MembershipOutput {
    /// Call this address with this message.
    Send(Address, MembershipMessage),
    /// Look this name up, and give the result to `Membership::resolved`.
    LookUp(Address),
    /// Post the plain list to a guest.
    SendList(Address),
    /// Start a detector for this member.
    Watch(Arc<MemberRecord>),
    /// Stop this member's detector.
    Unwatch(Uid),
    /// Hold an idle connection to one of this node's watchers, and open it again if it closes.
    Tether {
        /// The watcher.
        watcher: Uid,
        /// Where it is.
        address: Address,
        /// Whose connection it is.
        owner: TetherOwner,
    },
    /// Close that connection.
    Untether {
        /// The watcher.
        watcher: Uid,
        /// What to send on it first.
        goodbye: Option<MembershipMessage>,
    },
    /// Another member's status has changed; `None` if it was unknown before.
    Changed(MemberInfo, Option<Status>),
    /// Another member runs in a new generation.
    Restarted(MemberInfo),
    /// A member, which may be this one, has other tags than these before.
    TagsChanged(MemberInfo, Tags),
    /// This node, which is the member given, has become isolated or has ceased to be.
    Isolation(MemberInfo, Reach),
    /// Log this.
    Note(Note),
    /// This node has left and should stop; with the cause, if that is a failure.
    Stop(Option<String>),
}
