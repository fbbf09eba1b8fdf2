//! From what this node's watchers and tethers show to accusations, and who is told of those.

use super::Membership;
use super::message::MembershipMessage;
use super::ring::WatchReport;
use super::tethers::{TetherEvent, TetherOwner};
use crate::cluster::protocol::uid::Uid;
use crate::detect::Cause;
use crate::os::clock::{MS, Nanos, Stamp};

/// How long an accusation of a crash stays among the member's watchers.
const CONFERRING: Nanos = 200 * MS;

/// An accusation that only the accused and its watchers have been told of.
///
/// All watchers see a crash at once. If each told everyone, that would be three connections to
/// every member in the very moment that counts. So they confer, and one tells of the death.
#[derive(Clone, Copy)]
pub(super) struct HeldAccusation {
    accused: Uid,
    until: Nanos,
}

impl Membership {
    /// Takes a report from a watcher's detector.
    pub fn watched(&mut self, now: Stamp, report: WatchReport) {
        self.notice_stall(now.mono);
        self.ring.observe(report);
        self.apply_changes(now, false);
    }

    /// Takes news of a tether that another member holds to this one.
    pub fn tethered(&mut self, now: Stamp, owner: TetherOwner, event: TetherEvent) {
        self.notice_stall(now.mono);
        self.tethers.note(owner, event);
        self.ring.note_tether(owner, (event == TetherEvent::Broke).then_some(now.mono));
        self.apply_changes(now, false);
    }

    /// True if the watchers' evidence shows a crash that it did not before.
    pub(super) fn weigh_evidence(&mut self, now: Nanos) -> bool {
        let Some(timeout) = self.config.watchers else { return false };
        self.ring.weigh_evidence(now, timeout, &self.table, &self.tethers)
    }

    /// Makes the accusations that are due, and tells of them.
    pub(super) fn accuse(&mut self, now: Nanos) {
        for accused in self.ring.accuse(now, &mut self.table) {
            let record = &self.table.entries[&accused].record;
            let by_evidence = record.sightings.values().any(|seen| seen.cause != Cause::Timeout);
            let is_only_one = record.accusers.len() == 1 && self.ring.crashes() == 1;
            if by_evidence && is_only_one && self.held.is_none() {
                self.held = Some(HeldAccusation { accused, until: now + CONFERRING });
                self.tell_watchers(now, accused);
            } else {
                self.broadcast(now, accused);
            }
        }
        let Some(HeldAccusation { accused, until }) = self.held else { return };
        let accusers = &self.table.entries[&accused].record.accusers;
        let tells_of_death = accusers.len() >= 2 && accusers.keys().next() == Some(&self.table.me);
        if !accusers.contains_key(&self.table.me) {
            self.held = None;
        } else if tells_of_death || now >= until || self.ring.crashes() > 1 {
            // After several crashes, the watchers that were told may be gone too.
            self.held = None;
            self.broadcast(now, accused);
        }
    }

    /// Brings the watches and the tethers up to date with the table.
    pub(super) fn arrange_ring(&mut self, now: Nanos) {
        if self.config.watchers.is_some() && self.is_active() {
            self.ring.arrange(now, &self.table, &mut self.out);
            self.tethers.arrange(&self.table, &mut self.out);
        } else {
            self.ring.clear(&mut self.out);
            let news = vec![self.table.news(now, self.table.own())];
            self.tethers.release(&MembershipMessage::Ack2 { news }, &mut self.out);
        }
    }
}
