//! Runs a node's membership, and does what it asks.

use super::tethers::HeldTether;
use super::watchers::SimWatch;
use super::{SeenChange, SimEvent, World};
use crate::node::place_of;
use kvnode_protocol::envelope::{Envelope, PeerBody};
use kvnode_protocol::membership::{Membership, MembershipOutput, SaveUrgency, View};
use kvnode_support::os::clock::Stamp;

impl World {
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
        if outputs.iter().any(|output| matches!(output, MembershipOutput::Isolation(..))) {
            process.view = None;
        }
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
        let ping_interval = node.ping_interval;
        let timeout = node.config.watchers.unwrap_or_default();
        let stops = outputs.iter().any(|output| matches!(output, MembershipOutput::Stop(_)));
        for output in outputs {
            let process = self.nodes[place].process.as_mut().unwrap();
            match output {
                MembershipOutput::Send(address, message) => {
                    self.call(place, address, PeerBody::Membership(message))
                }
                MembershipOutput::LookUp(name) => {
                    let serial = process.serial;
                    let result = self.look_up(place, &name);
                    let delay = self.rng.below(self.max_delay);
                    self.schedule(delay, SimEvent::Resolved { place, serial, name, result });
                }
                MembershipOutput::Watch(record) => {
                    let uid = record.uid;
                    let watch = SimWatch::new(record, ping_interval, timeout, now.mono);
                    process.watches.insert(uid, watch);
                    self.wake_sockets(place);
                }
                MembershipOutput::Tether { watcher, address, owner } => {
                    let tether =
                        HeldTether { watcher: place_of(&address), owner, connection: None };
                    process.held_tethers.insert(watcher, tether);
                    self.wake_sockets(place);
                }
                MembershipOutput::Untether { watcher, goodbye } => {
                    let from = process.membership.sender();
                    let body = goodbye.map(PeerBody::Membership);
                    let goodbye = body.is_some().then_some(Envelope { from, to: None, body });
                    let tether = process.held_tethers.remove(&watcher).unwrap();
                    self.release_tether(tether, goodbye);
                }
                MembershipOutput::Unwatch(uid) => drop(process.watches.remove(&uid)),
                MembershipOutput::Changed(member, before) => {
                    self.changes.extend(member.uid.map(|uid| SeenChange {
                        at: now.mono,
                        observer: place,
                        member: uid,
                        status: member.status,
                        cause: View::cause_of(&member),
                        was_known: before.is_some(),
                        is_held: process.membership.holds_commands(),
                    }))
                }
                MembershipOutput::Isolation(own, _) => self
                    .notes
                    .push((place, if own.isolated { "isolated" } else { "isolation_ended" })),
                MembershipOutput::Note(note) if note.event != "gossip_round" => {
                    self.notes.push((place, note.event))
                }
                _ => {}
            }
        }
        if stops {
            self.kill(place);
        }
        result
    }
}
