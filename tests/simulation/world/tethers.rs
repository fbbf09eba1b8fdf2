//! Both ends of the tethers. They are idle, so only a close that gets through ends one.

use super::World;
use super::network::{Dialled, Endpoint};
use kvnode_protocol::envelope::{Envelope, PeerBody};
use kvnode_protocol::membership::{TetherEvent, TetherOwner};

/// The owner's end.
pub(crate) struct HeldTether {
    pub watcher: usize,
    pub owner: TetherOwner,
    /// The connection's number and its other end, while it is open.
    pub connection: Option<TetherConnection>,
}

/// One connection that serves as a tether.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TetherConnection {
    number: u64,
    to: Endpoint,
}

/// The watcher's end.
pub(crate) struct AttachedTether {
    from: usize,
    owner: TetherOwner,
    connection: TetherConnection,
    /// Whether the watcher's process has read the greeting.
    greeted: bool,
    goodbye: Option<Envelope>,
}

impl World {
    /// Opens those of a node's tethers that are closed.
    pub(super) fn hold_tethers(&mut self, place: usize) {
        let Some(process) = &mut self.nodes[place].process else { return };
        let mut tethers = std::mem::take(&mut process.held_tethers);
        for tether in tethers.values_mut() {
            tether.connection.take_if(|connection| !self.is_connected(place, connection.to));
            if tether.connection.is_none()
                && let Dialled::Accepted(to) = self.dial(place, tether.watcher)
            {
                self.serial += 1;
                let connection = TetherConnection { number: self.serial, to };
                tether.connection = Some(connection);
                let owner = tether.owner;
                let attached = AttachedTether {
                    from: place,
                    owner,
                    connection,
                    greeted: false,
                    goodbye: None,
                };
                self.nodes[to.place].process.as_mut().unwrap().attached_tethers.push(attached);
                self.wake_sockets(to.place);
            }
        }
        self.nodes[place].process.as_mut().unwrap().held_tethers = tethers;
    }

    pub(super) fn release_tether(&mut self, tether: HeldTether, goodbye: Option<Envelope>) {
        let Some(connection) = tether.connection else { return };
        let watcher = self.nodes[tether.watcher].process.iter_mut();
        let mut attached = watcher.flat_map(|process| &mut process.attached_tethers);
        if let Some(attached) = attached.find(|attached| attached.connection == connection) {
            attached.goodbye = goodbye;
            self.wake_sockets(tether.watcher);
        }
    }

    /// Reads what has come on the tethers to a node.
    pub(super) fn read_tethers(&mut self, place: usize) {
        let Some(process) = &mut self.nodes[place].process else { return };
        for mut tether in std::mem::take(&mut process.attached_tethers) {
            let AttachedTether { from, owner, connection, .. } = tether;
            let tell = |world: &mut World, event| {
                world.with_membership(place, |membership, now| {
                    membership.tethered(now, owner, event)
                })
            };
            if !std::mem::replace(&mut tether.greeted, true) {
                tell(self, TetherEvent::Opened);
            }
            let mut held = self.nodes[from].process.iter().flat_map(|p| p.held_tethers.values());
            let is_open = held.any(|held| held.connection == Some(connection))
                && self.is_connected(from, connection.to);
            if is_open || !self.passes(from, place) {
                self.nodes[place].process.as_mut().unwrap().attached_tethers.push(tether);
                continue;
            }
            if let Some(Envelope { from, body: Some(PeerBody::Membership(message)), .. }) =
                tether.goodbye
            {
                self.with_membership(place, |membership, now| {
                    membership.receive(now, from, None, message)
                });
            }
            let is_direct =
                self.nodes[place].proxy_down_until == 0 && !self.nodes[from].has_sidecar;
            tell(self, if is_direct { TetherEvent::Broke } else { TetherEvent::Cut });
        }
    }
}
