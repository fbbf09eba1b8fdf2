//! The clock, and the loop that runs every node.

mod membership;
mod network;
mod store;
mod tethers;
mod watchers;

pub(crate) use store::Submitted;
pub(crate) use tethers::{AttachedTether, HeldTether};
pub(crate) use watchers::SimWatch;

use crate::history::History;
use crate::node::{Process, SimNode};
use kvnode_protocol::envelope::Envelope;
use kvnode_protocol::membership::{Membership, Status, TICK, View};
use kvnode_protocol::replication::Replica;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, Nanos, SECOND, Stamp};
use kvnode_values::address::Address;
use kvnode_values::cause::Cause;
use kvnode_values::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

/// Something that is scheduled to happen to one node.
enum SimEvent {
    Tick {
        place: usize,
        serial: u64,
    },
    /// Something may have happened to one of its connections.
    Sockets {
        place: usize,
        serial: u64,
    },
    /// An answer reaches only the process that asked.
    Packet {
        from: usize,
        to: usize,
        envelope: Box<Envelope>,
        caller: u64,
        is_answer: bool,
        /// The address that was called, if it is not the one that its node advertises.
        alias: Option<Address>,
    },
    /// Nothing listens at an address that the membership has called.
    Refused {
        place: usize,
        serial: u64,
        called: Address,
    },
    Resolved {
        place: usize,
        serial: u64,
        name: Address,
        result: Result<Vec<SocketAddr>, String>,
    },
}

/// A node has given a member a new status.
#[derive(Debug, PartialEq)]
pub(crate) struct SeenChange {
    pub at: Nanos,
    /// The node's place.
    pub observer: usize,
    pub member: Uid,
    pub status: Status,
    pub cause: Option<Cause>,
    /// Otherwise the status is the first, and no verdict.
    pub was_known: bool,
    /// The node would hold back the command for a death by silence.
    pub is_held: bool,
}

/// Every node, and the network between them. A node's place is its index, and gives its address.
/// The seed decides everything that is random.
pub(crate) struct World {
    pub now: Nanos,
    pub rng: Rng,
    pub nodes: Vec<SimNode>,
    pub loss: f64,
    /// The places behind a bad link, and its loss.
    pub bad_link: (Vec<usize>, f64),
    pub max_delay: Nanos,
    /// A further delay for the store's messages, by the receiver's place and their length.
    pub data_delay: Option<fn(usize, u64) -> Nanos>,
    /// Directions in which nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Directions in which a firewall resets connections and refuses new ones.
    pub rejects: BTreeSet<(usize, usize)>,
    /// Whether watchers try fresh connections while an ack is overdue.
    pub redials: bool,
    pub with_store: bool,
    pub changes: Vec<SeenChange>,
    /// The place of the node that logged it, and the name of the event.
    pub notes: Vec<(usize, &'static str)>,
    pub history: History,
    /// Nodes below this place have their traffic counted.
    pub metered_nodes: usize,
    metered_bytes: u64,
    outcomes: store::Outcomes,
    events: BTreeMap<(Nanos, u64), SimEvent>,
    serial: u64,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            now: SECOND,
            rng: Rng::new(seed),
            nodes: Vec::new(),
            loss: 0.0,
            bad_link: (Vec::new(), 0.0),
            max_delay: 2 * MS,
            data_delay: None,
            cuts: BTreeSet::new(),
            rejects: BTreeSet::new(),
            redials: true,
            with_store: true,
            changes: Vec::new(),
            notes: Vec::new(),
            history: History::default(),
            metered_nodes: 0,
            metered_bytes: 0,
            outcomes: Default::default(),
            events: BTreeMap::new(),
            serial: 0,
        }
    }

    /// A cluster whose nodes all list each other, once it has formed.
    pub(crate) fn formed(seed: u64, size: usize) -> Self {
        Self::formed_with(seed, size, |_, _| ())
    }

    /// The same, after `adjust` has had each node and its place.
    pub(crate) fn formed_with(
        seed: u64,
        size: usize,
        adjust: impl Fn(usize, &mut SimNode),
    ) -> Self {
        let mut world = Self::new(seed);
        let all = (0..size).collect::<Vec<_>>();
        for place in 0..size {
            world.add(&all);
            adjust(place, &mut world.nodes[place]);
        }
        all.iter().for_each(|&place| world.start(place));
        world.run(6 * SECOND);
        assert!(world.all_see(&all, Status::Alive), "the cluster did not form");
        world.changes.clear();
        world
    }

    pub(crate) fn add(&mut self, seeds: &[usize]) -> usize {
        self.nodes.push(SimNode::new(self.nodes.len(), seeds, Uid::drawn(&mut self.rng)));
        self.nodes.len() - 1
    }

    pub(crate) fn stamp(&self, place: usize) -> Stamp {
        let wall_ms =
            (1_700_000_000_000 + self.now / MS).saturating_add_signed(self.nodes[place].skew_ms);
        Stamp { mono: self.now, wall_ms }
    }

    fn schedule(&mut self, delay: Nanos, event: SimEvent) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), event);
    }

    pub(crate) fn start(&mut self, place: usize) {
        self.serial += 1;
        let now = self.stamp(place);
        let node = &mut self.nodes[place];
        let serial = self.serial;
        let membership =
            Membership::new(node.config.clone(), node.saved.clone(), now, self.rng.bits());
        let replica = Replica::new(node.store_config.clone(), node.state(), self.rng.bits());
        let watches = BTreeMap::new();
        let last_tick = self.now;
        node.has_power = true;
        node.process = Some(Process {
            membership,
            replica,
            view: None,
            watches,
            held_tethers: BTreeMap::new(),
            attached_tethers: Vec::new(),
            last_tick,
            paused_until: 0,
            unsaved: false,
            crash: None,
            serial,
        });
        self.with_membership(place, |_, _| ());
        let phase = self.rng.below(TICK);
        self.schedule(phase, SimEvent::Tick { place, serial });
    }

    /// Ends the process. Its kernel closes its connections, and refuses new ones.
    pub(crate) fn kill(&mut self, place: usize) {
        self.nodes[place].process = None;
        self.wake_all_sockets();
    }

    /// Ends the process and leaves no evidence: the machine is silent until it is started again.
    pub(crate) fn power_off(&mut self, place: usize) {
        self.nodes[place].process = None;
        self.nodes[place].has_power = false;
    }

    pub(crate) fn pause(&mut self, place: usize, span: Nanos) {
        self.nodes[place]
            .process
            .iter_mut()
            .for_each(|process| process.paused_until = self.now + span);
    }

    pub(crate) fn partition(&mut self, side: &[usize]) {
        for (&inside, outside) in
            side.iter().flat_map(|a| (0..self.nodes.len()).map(move |b| (a, b)))
        {
            if !side.contains(&outside) {
                self.cuts.extend([(inside, outside), (outside, inside)]);
            }
        }
    }

    pub(crate) fn is_running(&self, place: usize) -> bool {
        self.nodes
            .get(place)
            .and_then(|node| node.process.as_ref())
            .is_some_and(|process| process.paused_until <= self.now)
    }

    pub(crate) fn view(&mut self, place: usize) -> Arc<View> {
        let now = self.stamp(place);
        let process = self.nodes[place].process.as_mut().unwrap();
        process.view.get_or_insert_with(|| Arc::new(process.membership.view(now))).clone()
    }

    /// Whether every running node gives each of these others this status.
    pub(crate) fn all_see(&mut self, places: &[usize], status: Status) -> bool {
        let observers: Vec<_> =
            (0..self.nodes.len()).filter(|&place| self.is_running(place)).collect();
        observers.into_iter().all(|observer| {
            let view = self.view(observer);
            let agrees = |&place: &usize| {
                place == observer
                    || view.peer(self.nodes[place].uid()).is_some_and(|peer| peer.status == status)
            };
            places.iter().all(agrees)
        })
    }

    /// The places of all nodes in order of uid, so that each is watched by the three after it.
    pub(crate) fn ring(&self) -> Vec<usize> {
        let mut places: Vec<_> = (0..self.nodes.len()).collect();
        places.sort_by_key(|&place| self.nodes[place].uid());
        places
    }

    /// Runs for so many seconds, and returns the mean traffic of the metered nodes.
    pub(crate) fn bytes_a_node_a_second(&mut self, seconds: u64) -> u64 {
        self.metered_bytes = 0;
        self.run(seconds * SECOND);
        self.metered_bytes / seconds / self.metered_nodes as u64
    }

    pub(crate) fn count(&self, status: Status) -> usize {
        self.changes.iter().filter(|change| change.status == status).count()
    }

    pub(crate) fn run(&mut self, span: Nanos) {
        let until = self.now + span;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= until) {
            self.now = next.key().0;
            let event = next.remove();
            let (place, serial) = match event {
                SimEvent::Tick { place, serial }
                | SimEvent::Sockets { place, serial }
                | SimEvent::Refused { place, serial, .. }
                | SimEvent::Resolved { place, serial, .. } => (place, Some(serial)),
                SimEvent::Packet { to, caller, is_answer, .. } => (to, is_answer.then_some(caller)),
            };
            let process = self.nodes.get(place).and_then(|node| node.process.as_ref());
            match (
                process.filter(|process| serial.is_none_or(|serial| serial == process.serial)),
                event,
            ) {
                (None, _) => {}
                (Some(process), event) if process.paused_until > self.now => {
                    self.schedule(process.paused_until - self.now, event)
                }
                (_, SimEvent::Tick { place, serial }) => {
                    self.schedule(TICK, SimEvent::Tick { place, serial });
                    self.tick(place);
                }
                (_, SimEvent::Sockets { .. }) => self.serve_sockets(place, None),
                (_, SimEvent::Packet { from, to, envelope, caller, is_answer, alias }) => {
                    self.deliver(from, to, *envelope, caller, is_answer, alias)
                }
                (_, SimEvent::Refused { called, .. }) => {
                    self.with_membership(place, |it, now| it.unreachable(now, &called, true))
                }
                (_, SimEvent::Resolved { name, result, .. }) => self
                    .with_membership(place, |membership, now| {
                        membership.resolved(now, &name, result)
                    }),
            }
        }
        self.now = until;
    }

    fn tick(&mut self, place: usize) {
        let Some(process) = &mut self.nodes[place].process else { return };
        let planned = std::mem::replace(&mut process.last_tick, self.now) + TICK;
        self.serve_sockets(place, Some(planned));
        let Some(process) = &self.nodes[place].process else { return };
        let acks: Vec<_> = process.watches.iter().map(|(&uid, w)| (uid, w.last_ack)).collect();
        self.with_membership(place, |membership, now| {
            membership.tick(now, &|uid| acks.iter().find(|ack| ack.0 == uid)?.1);
        });
        if self.with_store {
            self.transact(place, |replica, context| replica.tick(context));
        }
    }

    /// Watchers go first, so that a refusal can overtake a goodbye, as it can among threads.
    fn serve_sockets(&mut self, place: usize, planned: Option<Nanos>) {
        self.run_watchers(place, planned);
        self.read_tethers(place);
        self.hold_tethers(place);
    }
}
