//! What a node does when others say something of it, or claim what is its own.

use super::record::{News, Record};
use super::table::Entry;
use super::{Membership, Output, Save};
use crate::cluster::protocol::note::Note;
use crate::os::clock::Nanos;

/// An old copy of a folder outranks its forgotten life once. A twin keeps answering back.
const TWIN_SIGHTINGS: usize = 3;
const TWIN_ROUNDS: u64 = 20;

impl Membership {
    pub(super) fn hear_of_self(&mut self, now: Nanos, News { record: said, version, .. }: &News) {
        let (me, own) = (self.table.me, self.table.own());
        let ours = (own.record.generation, own.record.incarnation);
        let elsewhere = said.generation >= ours.0 && said.address != own.record.address;
        // A goodbye in this generation that it never said: the folder has forgotten a whole run.
        let forgotten = said.generation == ours.0 && said.left && !said.dismissed;
        let outrun = (said.generation, *version) > (ours.0, own.version);
        if elsewhere {
            let memory = TWIN_ROUNDS * (self.config.interval + self.config.interval_spread);
            self.twin_sightings.retain(|&at| now.saturating_sub(at) < memory);
            self.twin_sightings.push(now);
        }
        if said.retired {
            return self.accept_retirement();
        } else if elsewhere && self.twin_sightings.len() >= TWIN_SIGHTINGS {
            let text = format!(
                "the node at {} runs on a copy of this data folder, so this one stops; start \
                 each member on an empty folder of its own",
                said.address
            );
            self.out.push(Output::Note(Note::error("identity_conflict", text.clone())));
            return self.stop(Some(text));
        } else if elsewhere || forgotten || outrun {
            self.table.edit(me, |record| record.generation = said.generation + 1);
            self.save = Save::First;
        } else if said.dismissed && said.generation == ours.0 {
            let text = "an operator has marked this node as left, so it stops";
            self.out.push(Output::Note(Note::warning("node_dismissed", text.into())));
            return self.stop(None);
        } else if (said.generation, said.incarnation) == ours
            && (said.replaced || !said.accusers.is_empty())
        {
            self.table.edit(me, |record| record.incarnation += 1);
            let text = format!(
                "this node was reported dead or suspected: it was paused, or peers cannot reach {}",
                self.config.address
            );
            self.out.push(Output::Note(Note::warning("verdict_refuted", text)));
        } else {
            return;
        }
        self.table.beat(now);
        self.broadcast(now, me);
    }

    fn stop(&mut self, failure: Option<String>) {
        self.table.edit(self.table.me, |record| record.left = true);
        self.out.push(Output::Stop(failure));
    }

    pub(super) fn accept_retirement(&mut self) {
        if !self.table.own().record.retired {
            self.table.edit(self.table.me, |record| record.retired = true);
            self.save = Save::First;
            let text =
                "this node has been retired: it refuses writes, and keeps its data for export";
            self.out.push(Output::Note(Note::error("node_retired", text.into())));
        }
    }

    /// The other entries that still claim a place; none once this node has given up its own.
    fn rivals(&self) -> impl Iterator<Item = &Entry> {
        let claims = |entry: &&Entry| !entry.record.retired && !entry.record.replaced;
        self.table.others().filter(claims).filter(|_| self.is_active())
    }

    /// True if there was any.
    fn mark_replaced(&mut self, now: Nanos, is_ours: impl Fn(&Entry) -> bool) -> bool {
        let taken = self.rivals().filter(|entry| is_ours(entry));
        let uids: Vec<_> = taken.map(|entry| entry.record.uid).collect();
        for &uid in &uids {
            self.table.edit(uid, |record| record.replaced = true);
            self.broadcast(now, uid);
        }
        !uids.is_empty()
    }

    /// Takes the place of whoever had this address, and gives way to an elder with our key.
    pub(super) fn defend_address_and_key(&mut self, now: Nanos) {
        let own = self.table.own().record.clone();
        let is_elder = |other: &Record| {
            other.key == own.key && (other.joined_ms, other.uid) < (own.joined_ms, own.uid)
        };
        let yields = own.key != 0 && self.rivals().any(|entry| is_elder(&entry.record));
        self.mark_replaced(now, |entry| entry.record.address == own.address);
        if yields {
            let text = format!("an older member also has node key {}; pledging again", own.key);
            self.out.push(Output::Note(Note::warning("key_conflict", text)));
            self.take_key(now, 0);
        }
    }

    /// Takes the place of namesakes that are gone. True if there was any.
    pub(super) fn defend_id(&mut self, now: Nanos) -> bool {
        let id = self.config.id.clone();
        let live = self.rivals().find(|entry| entry.record.id == id && entry.status.is_live());
        if let Some(address) = live.map(|entry| entry.record.address.clone()) {
            let text =
                format!("the member at {address} is also called {id}; give one another --id");
            self.complain(now, "id_conflict", text);
        }
        self.mark_replaced(now, |entry| entry.record.id == id && !entry.status.is_live())
    }
}
