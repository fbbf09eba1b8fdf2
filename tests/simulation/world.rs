//! The clock, the network, and the loop that runs every node.

use crate::history::History;
use crate::node::{PING_INTERVAL, Process, SimNode, SimWatch, TIMEOUT, place_of};
use kvnode::internal::base::rng::Rng;
use kvnode::internal::cluster::protocol::envelope::{Envelope, PeerBody};
use kvnode::internal::cluster::protocol::membership::{self, Membership, SaveUrgency, TICK, View};
use kvnode::internal::cluster::protocol::replication::{
    self, Replica, ReplicaContext, Time, WriteOutcome, WriteRequest,
};
use kvnode::internal::cluster::protocol::uid::Uid;
use kvnode::internal::detect::{PeerMonitor, Stall, StallTotal, Transition};
use kvnode::internal::os::clock::{MS, Nanos, SECOND, Stamp};
use kvnode::internal::wire::client::Address;
use kvnode::{Settings, Status};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

/// Something that is scheduled to happen to one node.
enum SimEvent {
    Tick {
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
}

/// Every node, and the network between them. A node's place is its index, and gives its address.
/// The seed decides everything that is random.
pub(crate) struct World {
    pub now: Nanos,
    pub rng: Rng,
    pub nodes: Vec<SimNode>,
    pub loss: f64,
    pub max_delay: Nanos,
    /// A further delay for the store's messages, by the receiver's place and their length.
    pub data_delay: Option<fn(usize, u64) -> Nanos>,
    /// Directions in which nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    pub with_store: bool,
    pub changes: Vec<SeenChange>,
    /// The place of the node that logged it, and the name of the event.
    pub notes: Vec<(usize, &'static str)>,
    pub history: History,
    /// Nodes below this place have their traffic counted.
    pub metered_nodes: usize,
    pub metered_bytes: u64,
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
            max_delay: 2 * MS,
            data_delay: None,
            cuts: BTreeSet::new(),
            with_store: true,
            changes: Vec::new(),
            notes: Vec::new(),
            history: History::default(),
            metered_nodes: 0,
            metered_bytes: 0,
            events: BTreeMap::new(),
            serial: 0,
        }
    }

    /// A cluster whose nodes all list each other, once it has formed.
    pub(crate) fn formed(seed: u64, size: usize) -> Self {
        let mut world = Self::new(seed);
        let all = (0..size).collect::<Vec<_>>();
        for _ in 0..size {
            world.add(&all);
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
        node.process = Some(Process {
            membership,
            replica,
            view: None,
            watches,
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

    pub(crate) fn kill(&mut self, place: usize) {
        self.nodes[place].process = None;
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

    pub(crate) fn count(&self, status: Status) -> usize {
        self.changes.iter().filter(|change| change.status == status).count()
    }

    pub(crate) fn run(&mut self, span: Nanos) {
        let until = self.now + span;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= until) {
            self.now = next.key().0;
            let event = next.remove();
            let (place, serial) = match event {
                SimEvent::Tick { place, serial } | SimEvent::Resolved { place, serial, .. } => {
                    (place, Some(serial))
                }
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
                (_, SimEvent::Packet { from, to, envelope, caller, is_answer, alias }) => {
                    self.deliver(from, to, *envelope, caller, is_answer, alias)
                }
                (_, SimEvent::Resolved { name, result, .. }) => self
                    .with_membership(place, |membership, now| {
                        membership.resolved(now, &name, result)
                    }),
            }
        }
        self.now = until;
    }

    fn passes(&mut self, from: usize, to: usize) -> bool {
        !self.cuts.contains(&(from, to)) && !self.rng.chance(self.loss)
    }

    fn send(&mut self, from: usize, to: usize, body: PeerBody, answering: Option<u64>) {
        self.send_via(from, to, body, answering, None);
    }

    /// A call of the membership, which may be to a name or to a machine's second address.
    fn call(&mut self, from: usize, called: Address, body: PeerBody) {
        let addresses = match called.literal() {
            Some(literal) if literal.is_ipv4() => {
                return self.send(from, place_of(&called), body, None);
            }
            Some(literal) => vec![literal],
            None => self.look_up(from, &called).unwrap_or_default(),
        };
        let listens = |address: &SocketAddr| {
            self.nodes.get(place_of(&(*address).into())).is_some_and(|node| {
                node.process.is_some() && (address.is_ipv4() || node.listens_on_ipv6)
            })
        };
        match addresses.into_iter().find(listens) {
            Some(to) => self.send_via(from, place_of(&to.into()), body, None, Some(called)),
            None => {
                self.with_membership(from, |membership, now| membership.unreachable(now, &called))
            }
        }
    }

    /// Each answer has the addresses in another order.
    fn look_up(&mut self, place: usize, name: &Address) -> Result<Vec<SocketAddr>, String> {
        let mut addresses = self.nodes[place].names.get(name).ok_or("no such name")?.clone();
        self.rng.shuffle(&mut addresses);
        Ok(addresses)
    }

    fn send_via(
        &mut self,
        from: usize,
        to: usize,
        body: PeerBody,
        answering: Option<u64>,
        alias: Option<Address>,
    ) {
        let Some(process) = &self.nodes[from].process else { return };
        let mut envelope =
            Envelope { from: process.membership.sender(), to: None, body: Some(body) };
        let caller = answering.unwrap_or(process.serial);
        // Some messages go through their real encoding.
        if from < self.metered_nodes || (self.metered_nodes == 0 && self.rng.chance(0.02)) {
            let line = serde_json::to_vec(&envelope).unwrap();
            self.metered_bytes += line.len() as u64 + 1;
            envelope = serde_json::from_slice(&line).unwrap();
        }
        if self.passes(from, to) {
            // Mostly quick, with a long tail that reorders.
            let delay = (self.max_delay as f64 * self.rng.unit().powi(6)) as Nanos + MS / 5;
            let slow = self.data_delay.filter(|_| matches!(envelope.body, Some(PeerBody::Data(_))));
            let length = || serde_json::to_vec(&envelope).unwrap().len() as u64;
            self.schedule(
                delay + slow.map_or(0, |delay| delay(to, length())),
                SimEvent::Packet {
                    from,
                    to,
                    envelope: envelope.into(),
                    caller,
                    is_answer: answering.is_some(),
                    alias,
                },
            );
        }
    }

    fn tick(&mut self, place: usize) {
        let now = self.now;
        let Some(process) = &mut self.nodes[place].process else { return };
        let planned = std::mem::replace(&mut process.last_tick, now) + TICK;
        let mut watches = std::mem::take(&mut process.watches);
        let mut verdicts = Vec::new();
        for (&uid, watch) in &mut watches {
            // A watch that began during a pause has not waited through all of it.
            let from = planned.max(watch.monitor.liveness.last_heartbeat().at);
            watch.stalls.add(Stall { from, until: now });
            verdicts.extend(watch.monitor.liveness.check(now, &watch.stalls).map(|change| {
                (uid, watch.record.generation, matches!(change, Transition::Dead { .. }))
            }));
            let peer = place_of(&watch.record.address);
            if now >= watch.next_ping {
                watch.next_ping = now + PING_INTERVAL;
                if self.is_running(peer)
                    && self.nodes[peer].uid() == uid
                    && self.passes(place, peer)
                    && self.passes(peer, place)
                {
                    watch.monitor.heartbeat(now, None, &watch.stalls);
                    watch.answered = true;
                }
            }
        }
        let acks: Vec<_> = watches
            .iter()
            .filter(|(_, watch)| watch.answered)
            .map(|(&uid, watch)| (uid, watch.monitor.liveness.last_heartbeat().at))
            .collect();
        self.nodes[place].process.as_mut().unwrap().watches = watches;
        self.with_membership(place, |membership, now| {
            verdicts.into_iter().for_each(|(uid, generation, silent)| {
                membership.watched(now, uid, generation, silent)
            });
            membership.tick(now, &|uid| acks.iter().find(|ack| ack.0 == uid).map(|ack| ack.1));
        });
        if self.with_store {
            self.transact(place, |replica, context| replica.tick(context));
        }
    }

    pub(crate) fn with_membership<T>(
        &mut self,
        place: usize,
        work: impl FnOnce(&mut Membership, Stamp) -> T,
    ) -> T {
        let now = self.stamp(place);
        let node = &mut self.nodes[place];
        let process = node.process.as_mut().unwrap();
        let result = work(&mut process.membership, now);
        let (save, outputs) = process.membership.take_outputs();
        if save != SaveUrgency::No {
            process.view = None;
            process.unsaved = true;
        }
        // What need not be saved first lingers, for a crash to lose.
        if save == SaveUrgency::First
            || (process.unsaved && self.with_store && self.rng.chance(0.05))
        {
            node.saved = process.membership.saved(now.mono);
            process.unsaved = false;
        }
        for output in outputs {
            let Some(process) = &mut self.nodes[place].process else { break };
            match output {
                membership::MembershipOutput::Send(address, message) => {
                    self.call(place, address, PeerBody::Membership(message))
                }
                membership::MembershipOutput::LookUp(name) => {
                    let serial = process.serial;
                    let result = self.look_up(place, &name);
                    let delay = self.rng.below(self.max_delay);
                    self.schedule(delay, SimEvent::Resolved { place, serial, name, result });
                }
                membership::MembershipOutput::Watch(record) => {
                    let settings = Settings::new(
                        Duration::from_nanos(PING_INTERVAL),
                        Duration::from_nanos(TIMEOUT),
                    );
                    let stalls = StallTotal::default();
                    let monitor = PeerMonitor::new(&settings, true, now.mono, &stalls);
                    process.watches.insert(
                        record.uid,
                        SimWatch { record, monitor, stalls, answered: false, next_ping: 0 },
                    );
                }
                membership::MembershipOutput::Unwatch(uid) => drop(process.watches.remove(&uid)),
                membership::MembershipOutput::Changed(member, _) => {
                    self.changes.extend(View::uid_of(&member).map(|uid| SeenChange {
                        at: now.mono,
                        observer: place,
                        member: uid,
                        status: member.status,
                    }))
                }
                membership::MembershipOutput::Note(note) if note.event != "gossip_round" => {
                    self.notes.push((place, note.event))
                }
                membership::MembershipOutput::Stop(_) => self.kill(place),
                _ => {}
            }
        }
        result
    }

    /// `None` if the node crashed before it could answer.
    fn transact<T>(
        &mut self,
        place: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T>,
    ) -> Option<T> {
        self.nodes[place].process.as_ref()?;
        let now = self.stamp(place);
        let view = self.view(place);
        let node = &mut self.nodes[place];
        let process = node.process.as_mut()?;
        let ready = process.replica.state.ready;
        let context = &mut ReplicaContext { now, view: &view, disk: &mut node.disk };
        let result = work(&mut process.replica, context).unwrap();
        let outputs = process.replica.finish(context).unwrap();
        let crash = process.crash.filter(|_| node.disk.is_dirty());
        if crash == Some(false) {
            node.disk.roll_back();
            self.kill(place);
            return None;
        }
        node.disk.commit();
        if crash.is_some() {
            self.kill(place);
        }
        for output in outputs {
            match output {
                replication::ReplicaOutput::Send(address, message) => {
                    self.send(place, place_of(&address), PeerBody::Data(message), None)
                }
                replication::ReplicaOutput::Changed(update) => {
                    self.history.held(view.me, &update, ready)
                }
                replication::ReplicaOutput::Note(note)
                    if !matches!(note.event, "sync_started" | "sync_finished") =>
                {
                    self.notes.push((place, note.event))
                }
                replication::ReplicaOutput::Note(_) => {}
            }
        }
        crash.is_none().then_some(result)
    }

    fn deliver(
        &mut self,
        from: usize,
        to: usize,
        Envelope { from: sender, body, .. }: Envelope,
        caller: u64,
        is_answer: bool,
        alias: Option<Address>,
    ) {
        let ours = sender.cluster.is_some() && sender.cluster == self.nodes[to].saved.cluster;
        let reply = match body {
            Some(PeerBody::Membership(message)) => {
                let via = is_answer.then(|| alias.clone().unwrap_or(crate::node::address(from)));
                self.with_membership(to, |membership, now| {
                    membership.receive(now, sender, via.as_ref(), message)
                })
                .map(PeerBody::Membership)
            }
            Some(PeerBody::Data(message)) if ours => self
                .transact(to, |replica, context| replica.receive(context, sender.uid, message))
                .flatten()
                .map(PeerBody::Data),
            _ => None,
        };
        if let Some(reply) = reply {
            self.send_via(to, from, reply, (!is_answer).then_some(caller), alias);
        }
    }

    /// A client's write. True if it was acknowledged.
    pub(crate) fn write(
        &mut self,
        place: usize,
        key: &str,
        value: Option<String>,
        lease_to: Option<usize>,
    ) -> bool {
        let key: Arc<str> = key.into();
        let lease_to = lease_to.map(|holder| self.nodes[holder].uid());
        let seen: Time = self.history.latest_seen(self.nodes[place].uid(), &key);
        let request = WriteRequest { key, value: value.map(Into::into), lease_to, forwarded: None };
        let mut outcome = self
            .is_running(place)
            .then(|| self.transact(place, |replica, context| replica.write(context, request)))
            .flatten();
        if let Some(WriteOutcome::Forward(holder, request)) = outcome.clone() {
            let at = self
                .nodes
                .iter()
                .position(|node| node.uid() == holder)
                .filter(|&at| self.is_running(at) && self.passes(place, at));
            outcome = at.and_then(|at| {
                self.transact(at, |replica, context| replica.write(context, request))
                    .filter(|_| self.passes(at, place))
            });
        }
        let Some(WriteOutcome::Written(written)) = outcome else { return false };
        assert!(
            written.updates[0].version.time > seen,
            "{:?} loses to {seen:?}, which its node had seen",
            written.updates[0]
        );
        self.transact(place, |replica, context| replica.adopt(context, &written.updates));
        self.history.acknowledged += 1;
        true
    }
}
