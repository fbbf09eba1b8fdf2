//! The sync, ack, ack2 conversation, and news that is pushed at once.

use super::message::{Digest, MembershipMessage};
use super::record::{News, Status};
use super::{GuestNews, Membership, MembershipOutput};
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::{Nanos, Stamp};
use crate::wire::client::Address;

/// The least share of rounds that also try someone who is thought to be gone.
const PROBE_CHANCE: f64 = 0.2;

impl Membership {
    fn sync(&self, now: Nanos) -> MembershipMessage {
        let digests =
            self.table.entries.values().map(|entry| self.table.digest(now, entry)).collect();
        MembershipMessage::Sync {
            digests,
            guests: self.guests.news(now, &self.table.guest_timeouts),
        }
    }

    fn pick(&mut self, mut from: Vec<Address>, count: usize) -> Vec<Address> {
        (0..count.min(from.len())).map(|_| from.swap_remove(self.rng.index(from.len()))).collect()
    }

    pub(super) fn gossip(&mut self, now: Nanos) {
        let live: Vec<_> = self.table.live().map(|entry| entry.record.address.clone()).collect();
        // Without calls to the dead and to the seeds, the halves of a long partition never meet.
        let absent =
            self.table.others().filter(|entry| matches!(entry.status, Status::Dead | Status::Left));
        let lost = absent.map(|entry| &entry.record.address).chain(self.seeds.literals());
        let is_lost =
            |address: &Address| *address != self.config.address && !live.contains(address);
        let mut lost: Vec<_> = lost.filter(|address| is_lost(address)).cloned().collect();
        // One address for each name, so that a long list does not crowd out the dead.
        for mut listed in self.seeds.listed_by_name() {
            listed.retain(is_lost);
            if !listed.is_empty() {
                lost.push(listed.swap_remove(self.rng.index(listed.len())));
            }
        }
        let probes =
            self.rng.chance((lost.len() as f64 / (live.len() + 1) as f64).max(PROBE_CHANCE))
                || live.is_empty();
        if probes {
            self.look_up_seeds(now);
        }
        let peers = [self.pick(live, self.config.fanout), self.pick(lost, probes.into())].concat();
        self.out.push(MembershipOutput::Note(Note::debug(
            "gossip_round",
            format!("calling {} peers", peers.len()),
        )));
        let sync = self.sync(now);
        self.out
            .extend(peers.into_iter().map(|address| MembershipOutput::Send(address, sync.clone())));

        let guests =
            self.guests.0.values().filter(|guest| guest.status.is_some_and(Status::is_live));
        let guests = guests.filter_map(|guest| guest.news.address.clone()).collect();
        let guests = self.pick(guests, self.config.fanout);
        self.out.extend(guests.into_iter().map(MembershipOutput::SendList));
    }

    /// Tells every live member what we know of one.
    pub(super) fn broadcast(&mut self, now: Nanos, uid: Uid) {
        let news = self.table.news(now, &self.table.entries[&uid]);
        let tell = |address: &Address| {
            MembershipOutput::Send(
                address.clone(),
                MembershipMessage::Ack2 { news: vec![news.clone()] },
            )
        };
        self.out.extend(self.table.live().map(|entry| tell(&entry.record.address)));
    }

    /// After a restart anyone may be anywhere, so the node speaks to all that it remembers.
    pub(super) fn announce_return(&mut self, now: Nanos) {
        if self.cluster.is_some() && self.is_active() {
            let sync = self.sync(now);
            let known = self
                .table
                .others()
                .filter(|entry| !entry.record.retired)
                .map(|entry| &entry.record.address);
            let everyone: std::collections::BTreeSet<_> =
                known.chain(self.seeds.literals()).collect();
            let others = everyone.into_iter().filter(|address| **address != self.config.address);
            self.out.extend(
                others.map(|address| MembershipOutput::Send(address.clone(), sync.clone())),
            );
            self.look_up_seeds(now);
        }
    }

    /// Calls those of `addresses` at which no live member is known: one may have moved there.
    pub(super) fn sync_with_strangers(&mut self, now: Nanos, mut addresses: Vec<Address>) {
        addresses.retain(|address| {
            *address != self.config.address
                && !self.table.live().any(|entry| entry.record.address == *address)
        });
        if !addresses.is_empty() {
            let sync = self.sync(now);
            let send = |address| MembershipOutput::Send(address, sync.clone());
            self.out.extend(addresses.into_iter().map(send));
        }
    }

    pub(super) fn receive_from_member(
        &mut self,
        now: Stamp,
        from: Uid,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        match message {
            MembershipMessage::Sync { digests, guests } => {
                self.learn_guests(now.mono, guests);
                return Some(self.acknowledge(now.mono, digests));
            }
            MembershipMessage::Ack { beats, news, wanted, guests } => {
                self.learn_guests(now.mono, guests);
                for beat in &beats {
                    self.table.learn_beat(now.mono, beat);
                }
                self.learn(now.mono, &news);
                let known = wanted.iter().filter_map(|uid| self.table.entries.get(uid));
                let news: Vec<_> = known.map(|entry| self.table.news(now.mono, entry)).collect();
                return (!news.is_empty()).then_some(MembershipMessage::Ack2 { news });
            }
            MembershipMessage::Ack2 { news } => self.learn(now.mono, &news),
            MembershipMessage::Propose { key, applicant } => {
                return Some(self.quorum.vote(&self.table, key, applicant));
            }
            MembershipMessage::Vote { key, applicant, granted, highest } => {
                let outcome = self.quorum.count(
                    &self.table,
                    from,
                    key,
                    applicant,
                    (!granted).then_some(highest),
                )?;
                self.apply_outcome(now.mono, outcome);
            }
            MembershipMessage::Retired { uid } if uid == self.table.me => self.accept_retirement(),
            // A late message from before one of the two had joined.
            _ => {}
        }
        None
    }

    fn acknowledge(&mut self, now: Nanos, mut digests: Vec<Digest>) -> MembershipMessage {
        let mut beats = Vec::new();
        let mut news = Vec::new();
        let mut wanted = Vec::new();
        digests.sort_by_key(|digest| digest.uid);
        digests.retain(|digest| {
            let same = self.table.learn_beat(now, digest);
            if !same {
                wanted.push(digest.uid);
            }
            same
        });
        let mut theirs = digests.iter().peekable();
        for (uid, entry) in &self.table.entries {
            while theirs.next_if(|digest| digest.uid < *uid).is_some() {}
            match theirs.next_if(|digest| digest.uid == *uid) {
                Some(digest) if digest.version < entry.version => {
                    beats.push(self.table.digest(now, entry))
                }
                Some(_) => {}
                None => news.push(self.table.news(now, entry)),
            }
        }
        MembershipMessage::Ack {
            beats,
            news,
            wanted,
            guests: self.guests.news(now, &self.table.guest_timeouts),
        }
    }

    fn learn_guests(&mut self, now: Nanos, guests: Vec<GuestNews>) {
        for guest in guests {
            self.admit_guest(now, guest, false);
        }
    }

    pub(super) fn learn(&mut self, now: Nanos, news: &[News]) {
        for news in news.iter().filter(|news| news.is_sound()) {
            if news.record.uid == self.table.me {
                self.learn_about_self(now, news)
            } else {
                self.table.learn(now, news)
            }
        }
    }
}
