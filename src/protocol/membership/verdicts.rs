//! From what this node's watchers and tethers show to accusations, and who is told of those.

use super::isolation::Reach;
use super::message::MembershipMessage;
use super::ring::WatchReport;
use super::tethers::{TetherEvent, TetherOwner};
use super::{Membership, MembershipOutput, TICK};
use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos, Stamp};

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
        let mut to_tell = Vec::new();
        for accused in self.ring.accuse(now, &mut self.table) {
            let record = &self.table.entries[&accused].record;
            let by_evidence = record.crash_witnesses().next().is_some();
            let is_only_one = record.accusers.len() == 1 && self.ring.crashes() == 1;
            if by_evidence && is_only_one && self.held.is_none() {
                self.held = Some(HeldAccusation { accused, until: now + CONFERRING });
                self.tell_watchers(now, accused);
            } else if by_evidence {
                to_tell.push(accused);
            } else {
                self.inquiries.patience.note_trouble(now, accused);
                self.announce(now, &[accused]);
            }
        }
        // A lone witness needs a second, and the member's other watchers may have crashed too.
        for (uid, sighting) in self.inquiries.refusals(now).collect::<Vec<_>>() {
            let (me, record) = (self.table.me, &self.table.entries[&uid].record);
            let witness = record.crash_witnesses().find(|&witness| witness != me);
            let Some(witness) = witness.filter(|_| record.accusers.len() == 1) else { continue };
            self.table.edit(uid, |record| record.accuse(me, sighting));
            if self.ring.watched().any(|watched| watched == uid) {
                to_tell.push(uid);
            } else if let Some(witness) = self.table.entries.get(&witness) {
                self.tell(now, &[uid], vec![witness.record.address.clone()]);
            }
        }
        self.broadcast(now, &to_tell);
        let Some(HeldAccusation { accused, until }) = self.held else { return };
        let accusers = &self.table.entries[&accused].record.accusers;
        let tells_of_death = accusers.len() >= 2 && accusers.keys().next() == Some(&self.table.me);
        if !accusers.contains_key(&self.table.me) {
            self.held = None;
        } else if tells_of_death || now >= until || self.ring.crashes() > 1 {
            // After several crashes, the watchers that were told may be gone too.
            self.held = None;
            self.broadcast(now, &[accused]);
        }
    }

    /// The silence after which a watched member is unlikely to be merely between two acks.
    pub(super) fn watch_overdue(&self) -> Nanos {
        self.config.watchers.unwrap_or(0) / 4 * 3
    }

    /// Takes each watcher's latest ack, which outweighs any accusation that is older.
    pub(super) fn note_acks(&mut self, now: Nanos, last_ack: &dyn Fn(Uid) -> Option<Nanos>) {
        self.ring.release(last_ack, &mut self.out);
        for uid in self.ring.watched() {
            last_ack(uid).inspect(|&at| self.inquiries.restart_wait(uid, at));
        }
        // Those that have not timed out yet may be about to, if it is this node that is cut off.
        if self.ring.unheard_since(now.saturating_sub(self.watch_overdue()), &self.table) > 1 {
            self.inquiries.patience.unsettle(now);
            self.isolation.hold(now + TICK);
        }
    }

    /// Whether this node is isolated, may be, or has just been, so that its deaths by silence are not
    /// to be acted on yet.
    pub fn holds_commands(&self) -> bool {
        self.isolation.holds_commands()
    }

    /// Decides whether this node is isolated, and says so if that has changed.
    pub(super) fn review_isolation(&mut self, now: Stamp) {
        let reach = match self.is_active() {
            true => Reach::of(now.mono, &self.table, &self.inquiries),
            false => return self.isolation.reach = Reach::default(),
        };
        // Guests return only by gossip.
        let settling = self.inquiries.patience.long(now.mono).max(2 * self.config.interval);
        if self.isolation.review(now.mono, reach, settling) {
            let own = self.show_member(now, self.table.own());
            self.out.push(MembershipOutput::Isolation(own, reach));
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
