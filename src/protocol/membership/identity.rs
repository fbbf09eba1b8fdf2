//! How a node answers gossip about itself, and conflicts over its uid, address, id or key.

use super::record::{MemberRecord, News};
use super::table::TableEntry;
use super::{Membership, MembershipOutput, Phase, SaveUrgency};
use crate::note::Note;
use kvnode_values::address::Address;
use kvnode_values::time::Nanos;

/// How often this node's uid must turn up at another address, within `DUPLICATE_ROUNDS`, to show
/// that a copy is running. A restored backup meets its old address once; a running copy persists.
const DUPLICATE_REPORTS: usize = 3;
const DUPLICATE_ROUNDS: u64 = 20;

/// Why a node does not run, when the same member runs at this address.
pub fn copy_is_running(address: &Address) -> String {
    format!(
        "the node at {address} runs on a copy of this data folder, and was first; start each member \
         on an empty folder of its own"
    )
}

impl Membership {
    pub(super) fn learn_about_self(
        &mut self,
        now: Nanos,
        News { record: claimed, version, .. }: &News,
    ) {
        let me = self.table.me;
        let own = self.table.own();
        let ours = own.record.run();
        let elsewhere = claimed.generation >= ours.0 && claimed.address != own.record.address;
        // Peers say that this generation left, and this process did not. Another run must have used
        // the number, so the data folder was restored from a backup.
        let forgotten = claimed.generation == ours.0 && claimed.left && !claimed.forced_leave;
        let outranked = (claimed.generation, *version) > (ours.0, own.version);
        let is_newcomer =
            (own.record.started_ms, &own.record.address) > (claimed.started_ms, &claimed.address);
        if elsewhere {
            let memory = DUPLICATE_ROUNDS * (self.config.interval + self.config.interval_spread);
            self.duplicate_reports.retain(|&at| now.saturating_sub(at) < memory);
            self.duplicate_reports.push(now);
        }
        if claimed.retired {
            return self.accept_retirement();
        } else if elsewhere && is_newcomer && self.duplicate_reports.len() >= DUPLICATE_REPORTS {
            let text = copy_is_running(&claimed.address);
            self.out.push(MembershipOutput::Note(Note::error("identity_conflict", text.clone())));
            self.phase = Phase::Copy;
            return self.stop(Some(text));
        } else if elsewhere || forgotten || outranked {
            self.table.edit(me, |record| record.generation = claimed.generation + 1);
            self.clear_accusations();
            self.save = SaveUrgency::First;
        } else if claimed.forced_leave && claimed.generation == ours.0 {
            let text = "an operator has marked this node as left, so it stops";
            self.out.push(MembershipOutput::Note(Note::warning("node_dismissed", text.into())));
            return self.stop(None);
        } else if claimed.run() == ours && claimed.replaced {
            self.table.edit(me, |record| record.incarnation += 1);
        } else if claimed.run() == ours && claimed.is_accused() {
            self.reachability.note_accusation(now);
            return self.table.edit(me, |record| record.add_accusations(claimed));
        } else {
            return;
        }
        self.table.beat(now);
        self.broadcast(now, &[me]);
    }

    fn clear_accusations(&mut self) {
        self.table.edit(self.table.me, |record| {
            record.accusers.clear();
            record.doubted = false;
        });
        self.reachability = Default::default();
    }

    /// Answers any accusation. Only a call from a member leads here, since a node that nobody can
    /// call is no better than dead.
    pub(super) fn refute(&mut self, now: Nanos) {
        let own = &self.table.own().record;
        if !own.is_accused() || !self.is_active() {
            return;
        } else if !own.accusers.is_empty() {
            let text = format!(
                "a watcher missed this node: it was paused, or some peers could not reach {}",
                self.config.address
            );
            self.out.push(MembershipOutput::Note(Note::warning("verdict_refuted", text)));
        }
        self.table.edit(self.table.me, |record| record.incarnation += 1);
        self.clear_accusations();
        self.table.beat(now);
        self.announce(now, &[self.table.me]);
    }

    pub(super) fn notice_being_unreachable(&mut self, now: Nanos) {
        if self.reachability.review(now, 2 * self.inquiries.patience.long(now)) {
            let text = self.why_unreachable();
            self.out.push(MembershipOutput::Note(Note::error("node_unreachable", text)));
        }
    }

    pub(super) fn why_unreachable(&self) -> String {
        format!(
            "no member can call this node at {}, so they list it as dead; check --advertise and \
             the firewall",
            self.config.address
        )
    }

    fn stop(&mut self, failure: Option<String>) {
        self.table.edit(self.table.me, |record| record.left = true);
        self.out.push(MembershipOutput::Stop(failure));
    }

    pub(super) fn accept_retirement(&mut self) {
        if !self.table.own().record.retired {
            self.table.edit(self.table.me, |record| record.retired = true);
            self.save = SaveUrgency::First;
            let text =
                "this node has been retired: it refuses writes, and keeps its data for export";
            self.out.push(MembershipOutput::Note(Note::error("node_retired", text.into())));
        }
    }

    /// The other entries that still claim a place; none once this node has given up its own.
    fn active_others(&self) -> impl Iterator<Item = &TableEntry> {
        let claims = |entry: &&TableEntry| !entry.record.retired && !entry.record.replaced;
        self.table.others().filter(claims).filter(|_| self.is_active())
    }

    /// Marks as replaced the members whose address or id `is_ours`. True if there was any.
    fn mark_replaced(&mut self, now: Nanos, is_ours: impl Fn(&TableEntry) -> bool) -> bool {
        let taken = self.active_others().filter(|entry| is_ours(entry));
        let uids: Vec<_> = taken.map(|entry| entry.record.uid).collect();
        for &uid in &uids {
            self.table.edit(uid, |record| record.replaced = true);
            self.broadcast(now, &[uid]);
        }
        !uids.is_empty()
    }

    /// Takes the place of whoever had this address, and gives up our key if an older member has it.
    pub(super) fn resolve_address_and_key_conflicts(&mut self, now: Nanos) {
        let own = self.table.own().record.clone();
        let is_older = |other: &MemberRecord| {
            other.key == own.key && (other.joined_ms, other.uid) < (own.joined_ms, own.uid)
        };
        let yields = own.key != 0 && self.active_others().any(|entry| is_older(&entry.record));
        self.mark_replaced(now, |entry| entry.record.address == own.address);
        if yields {
            let text = format!("an older member also has node key {}; pledging again", own.key);
            self.out.push(MembershipOutput::Note(Note::warning("key_conflict", text)));
            self.take_key(now, 0);
        }
    }

    /// Takes the place of members with our id that are not live. True if there was any.
    pub(super) fn resolve_id_conflicts(&mut self, now: Nanos) -> bool {
        let id = self.config.id.clone();
        let live =
            self.active_others().find(|entry| entry.record.id == id && entry.status.is_live());
        if let Some(address) = live.map(|entry| entry.record.address.clone()) {
            let text =
                format!("the member at {address} is also called {id}; give one another --id");
            self.log_rate_limited(now, "id_conflict", text);
        }
        self.mark_replaced(now, |entry| entry.record.id == id && !entry.status.is_live())
    }
}
