//! What passes between machines: messages, new connections, closes and refusals.

use super::{SimEvent, World};
use crate::node::{SimNode, place_of};
use kvnode_protocol::envelope::{Envelope, PeerBody};
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::address::Address;
use std::net::SocketAddr;

/// The accepting end of a connection. It is gone when its process or its proxy is.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Endpoint {
    pub place: usize,
    serial: u64,
    proxy_down_until: Nanos,
}

/// What comes of an attempt to connect.
pub(super) enum Dialled {
    Accepted(Endpoint),
    Refused,
    Lost,
}

impl World {
    /// Stops the proxy in front of a node's address, which closes every connection to it.
    pub(crate) fn restart_proxy(&mut self, place: usize, down_for: Nanos) {
        self.nodes[place].proxy_down_until = self.now + down_for;
        self.wake_all_sockets();
    }

    pub(crate) fn heal_links(&mut self) {
        self.cuts.clear();
        self.rejects.clear();
        self.bad_link.0.clear();
    }

    fn refuses(&self, from: usize, to: usize) -> bool {
        let is_down = |node: &SimNode| node.proxy_down_until > self.now;
        self.rejects.contains(&(from, to))
            || self.nodes.get(to).is_some_and(is_down)
            || (self.nodes[from].has_sidecar && is_down(&self.nodes[from]))
    }

    fn endpoint(&self, place: usize) -> Option<Endpoint> {
        let node = self.nodes.get(place)?;
        let serial = node.process.as_ref()?.serial;
        Some(Endpoint { place, serial, proxy_down_until: node.proxy_down_until })
    }

    pub(super) fn dial(&mut self, from: usize, to: usize) -> Dialled {
        if to >= self.nodes.len() || !self.round_trip(from, to) {
            return Dialled::Lost;
        }
        let listening = self.endpoint(to).filter(|_| !self.refuses(from, to));
        listening.map_or(Dialled::Refused, Dialled::Accepted)
    }

    /// Whether a connection that `from` opened still stands.
    pub(super) fn is_connected(&self, from: usize, to: Endpoint) -> bool {
        self.endpoint(to.place) == Some(to) && !self.refuses(from, to.place)
    }

    pub(super) fn round_trip(&mut self, from: usize, to: usize) -> bool {
        self.passes(from, to) && self.passes(to, from)
    }

    /// Has a node look at its connections shortly, without waiting for its tick.
    pub(super) fn wake_sockets(&mut self, place: usize) {
        if let Some(Endpoint { serial, .. }) = self.endpoint(place) {
            let delay = MS / 5 + self.rng.below(MS);
            self.schedule(delay, SimEvent::Sockets { place, serial });
        }
    }

    pub(super) fn wake_all_sockets(&mut self) {
        (0..self.nodes.len()).for_each(|place| self.wake_sockets(place));
    }

    pub(super) fn passes(&mut self, from: usize, to: usize) -> bool {
        let is_on = |place: usize| self.nodes.get(place).is_none_or(|node| node.has_power);
        let loss = self.loss_on((from, to));
        is_on(from) && is_on(to) && !self.cuts.contains(&(from, to)) && !self.rng.chance(loss)
    }

    pub(crate) fn loss_on(&self, (from, to): (usize, usize)) -> f64 {
        let (behind, loss) = &self.bad_link;
        self.loss.max(if behind.contains(&from) != behind.contains(&to) { *loss } else { 0.0 })
    }

    pub(super) fn send(&mut self, from: usize, to: usize, body: PeerBody, answering: Option<u64>) {
        self.send_via(from, to, body, answering, None);
    }

    /// A call of the membership, which may be to a name or to a machine's second address.
    pub(super) fn call(&mut self, from: usize, called: Address, body: PeerBody) {
        let addresses = match called.literal() {
            Some(literal) if literal.is_ipv4() => {
                let to = place_of(&called);
                let is_closed = self.endpoint(to).is_none() || self.refuses(from, to);
                if is_closed && matches!(self.dial(from, to), Dialled::Refused) {
                    let serial = self.endpoint(from).unwrap().serial;
                    let delay = self.delay();
                    self.schedule(delay, SimEvent::Refused { place: from, serial, called });
                    return;
                }
                return self.send(from, to, body, None);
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
            None => self.with_membership(from, |membership, now| {
                membership.unreachable(now, &called, true)
            }),
        }
    }

    /// Each answer has the addresses in another order.
    pub(super) fn look_up(
        &mut self,
        place: usize,
        name: &Address,
    ) -> Result<Vec<SocketAddr>, String> {
        let mut addresses = self.nodes[place].names.get(name).ok_or("no such name")?.clone();
        self.rng.shuffle(&mut addresses);
        Ok(addresses)
    }

    /// Mostly quick, with a long tail that reorders.
    fn delay(&mut self) -> Nanos {
        (self.max_delay as f64 * self.rng.unit().powi(6)) as Nanos + MS / 5
    }

    fn send_via(
        &mut self,
        from: usize,
        to: usize,
        body: PeerBody,
        answering: Option<u64>,
        alias: Option<Address>,
    ) {
        let node = &self.nodes[from];
        let Some(process) = node.process.as_ref().filter(|_| !node.has_hung_gossip) else { return };
        let mut envelope =
            Envelope { from: process.membership.sender(), to: None, body: Some(body) };
        let caller = answering.unwrap_or(process.serial);
        // Some messages go through their real encoding.
        if from < self.metered_nodes || (self.metered_nodes == 0 && self.rng.chance(0.02)) {
            let line = serde_json::to_vec(&envelope).unwrap();
            self.metered_bytes += line.len() as u64 + 1;
            envelope = serde_json::from_slice(&line).unwrap();
        }
        if (answering.is_some() || !self.refuses(from, to)) && self.passes(from, to) {
            let delay = self.delay();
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

    pub(super) fn deliver(
        &mut self,
        from: usize,
        to: usize,
        Envelope { from: sender, body, .. }: Envelope,
        caller: u64,
        is_answer: bool,
        alias: Option<Address>,
    ) {
        let ours = sender.cluster.is_some() && sender.cluster == self.nodes[to].saved.cluster;
        let uid = sender.uid;
        let reply = match body {
            Some(PeerBody::Membership(message)) => {
                let via = is_answer.then(|| alias.clone().unwrap_or(crate::node::address(from)));
                self.with_membership(to, |membership, now| {
                    membership.receive(now, sender, via.as_ref(), message)
                })
                .map(PeerBody::Membership)
            }
            Some(PeerBody::Data(message)) if ours => self
                .transact(to, |replica, context| replica.receive(context, uid, message))
                .flatten()
                .map(PeerBody::Data),
            _ => None,
        };
        if let Some(reply) = reply {
            self.send_via(to, from, reply, (!is_answer).then_some(caller), alias);
        }
    }
}
