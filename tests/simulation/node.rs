//! One simulated machine: what is on its disk, and the process that may be running on it.

use crate::world::{AttachedTether, HeldTether, SimWatch};
use kvnode_protocol::membership::{self, GossipLevel, Membership, SavedMembership, View};
use kvnode_protocol::replication::{self, Replica, ReplicaState, Update, rows};
use kvnode_protocol::uid::Uid;
use kvnode_simulation::Memory;
use kvnode_support::os::clock::{MS, Nanos, SECOND};
use kvnode_values::address::Address;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

pub(crate) const PING_INTERVAL: Nanos = 200 * MS;
pub(crate) const TIMEOUT: Nanos = SECOND;
const FIRST_HOST: u32 = Ipv4Addr::new(10, 0, 0, 0).to_bits();

pub(crate) fn socket_address(place: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_HOST + place as u32), 1).into()
}

/// A second address of the same machine. Whether anything listens on it is up to the node.
pub(crate) fn ipv6_address(place: usize) -> SocketAddr {
    (Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, place as u16), 1).into()
}

pub(crate) fn address(place: usize) -> Address {
    socket_address(place).into()
}

pub(crate) fn place_of(address: &Address) -> usize {
    match address.literal().unwrap().ip() {
        IpAddr::V4(host) => (host.to_bits() - FIRST_HOST) as usize,
        IpAddr::V6(host) => host.segments()[7].into(),
    }
}

/// What a node has in memory, and loses in a crash.
pub(crate) struct Process {
    pub membership: Membership,
    pub replica: Replica,
    /// Made when it is needed, and dropped when the membership changes.
    pub view: Option<Arc<View>>,
    pub watches: BTreeMap<Uid, SimWatch>,
    /// By watcher.
    pub held_tethers: BTreeMap<Uid, HeldTether>,
    pub attached_tethers: Vec<AttachedTether>,
    pub last_tick: Nanos,
    pub paused_until: Nanos,
    pub unsaved: bool,
    /// The next transaction that writes ends in a crash: after its commit if true, else before.
    pub crash: Option<bool>,
    pub serial: u64,
}

/// One machine. Its settings, saved state and disk outlast its process.
pub(crate) struct SimNode {
    pub config: membership::MembershipConfig,
    pub store_config: replication::ReplicaConfig,
    pub saved: SavedMembership,
    pub disk: Memory,
    pub ping_interval: Nanos,
    pub has_power: bool,
    /// When the proxy in front of its address was last back, or will be; 0 if it has none.
    pub proxy_down_until: Nanos,
    /// That proxy also carries the connections that it opens.
    pub has_sidecar: bool,
    /// No message of its leaves it, although it answers pings.
    pub has_hung_gossip: bool,
    pub skew_ms: i64,
    pub listens_on_ipv6: bool,
    /// What its name server says of each name.
    pub names: BTreeMap<Address, Vec<SocketAddr>>,
    pub process: Option<Process>,
}

impl SimNode {
    pub(crate) fn new(place: usize, seeds: &[usize], uid: Uid) -> Self {
        let config = membership::MembershipConfig {
            id: format!("n{place:04}"),
            address: address(place),
            seeds: seeds.iter().copied().map(address).collect(),
            bootstrap_expect: 1,
            interval: SECOND,
            interval_spread: 0,
            fanout: 2,
            suspect_beats: 5,
            dead_beats: 10,
            watchers: Some(TIMEOUT),
            cluster_name: None,
            crash_evidence: true,
            ephemeral: false,
            gossip: GossipLevel::Sliced,
            tags: Default::default(),
        };
        // Tiny pages and no grace, so that paging and collection are always under way.
        let store_config = replication::ReplicaConfig {
            sync_interval: 400 * MS,
            catch_up_interval: 100 * MS,
            page_updates: 3,
            page_pause: 0,
            update_pause: 0,
            tombstone_grace: 0,
            bootstrap_max_age_ms: None,
        };
        let mut disk = Memory::default();
        ReplicaState::new(uid).store(&mut disk).unwrap();
        disk.commit();
        Self {
            config,
            store_config,
            saved: SavedMembership { uid, ..Default::default() },
            disk,
            ping_interval: PING_INTERVAL,
            has_power: true,
            proxy_down_until: 0,
            has_sidecar: false,
            has_hung_gossip: false,
            skew_ms: 0,
            listens_on_ipv6: false,
            names: BTreeMap::new(),
            process: None,
        }
    }

    /// As `--profile quiet`.
    pub(crate) fn make_quiet(&mut self) {
        self.config.gossip = GossipLevel::Quiet;
        self.config.watchers = Some(4850 * MS);
        self.ping_interval = 800 * MS;
    }

    /// As far as the membership goes, like `--profile lazy` at the usual interval.
    pub(crate) fn remove_watchers(&mut self) {
        self.config.watchers = None;
        self.config.crash_evidence = false;
        self.config.gossip = GossipLevel::Full;
    }

    pub(crate) fn uid(&self) -> Uid {
        self.saved.uid
    }

    pub(crate) fn state(&self) -> ReplicaState {
        ReplicaState::load(&self.disk).unwrap()
    }

    /// The current version of every value and lease.
    pub(crate) fn contents(&self) -> Vec<Update> {
        let mut all = Vec::new();
        rows::in_key_order(&self.disk, None, |update| {
            all.push(update);
            true
        })
        .unwrap();
        all
    }

    pub(crate) fn value(&self, key: &str) -> Option<String> {
        rows::current(&self.disk, false, key).unwrap()?.value().map(|value| value.to_string())
    }
}
