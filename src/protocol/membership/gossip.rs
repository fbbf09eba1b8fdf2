//! The sync, ack, ack2 conversation, and news that is pushed at once.

use super::message::{Digest, MembershipMessage};
use super::pace::SLICE;
use super::record::{News, Status};
use super::table::TableEntry;
use super::{GuestNews, Membership, MembershipOutput};
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::time::{Nanos, Stamp};

/// The least share of rounds that also try someone who is thought to be gone.
const PROBE_CHANCE: f64 = 0.2;
/// The most members with a stalled counter that are probed in a round.
const STALLED_PROBED: usize = 64;

impl Membership {
    fn sync(&self, now: Nanos) -> MembershipMessage {
        let digests =
            self.table.entries.values().map(|entry| self.table.digest(now, entry)).collect();
        let guests = self.guests.news(now, &self.table.guest_timeouts);
        MembershipMessage::Sync {
            digests,
            guests,
            checksum: None,
            remembered_guests: self.guests.remembered(),
        }
    }

    /// It costs little if the peer has the same records.
    pub(super) fn sync_by_checksum(&self) -> MembershipMessage {
        MembershipMessage::Sync {
            digests: vec![],
            guests: vec![],
            remembered_guests: vec![],
            checksum: Some(self.table.checksum()),
        }
    }

    /// The counters that come next on the ring, so that each has its turn.
    fn sync_next_slice(&mut self, now: Nanos) -> MembershipMessage {
        let next = self.table.successors(self.sliced_through).filter(|entry| !entry.record.retired);
        let digests: Vec<_> = next.take(SLICE).map(|entry| self.table.digest(now, entry)).collect();
        self.sliced_through = digests.last().map_or(self.table.me, |digest| digest.uid);
        let guests = self.guests.news(now, &self.table.guest_timeouts);
        MembershipMessage::Sync {
            digests,
            guests,
            checksum: Some(self.table.checksum()),
            remembered_guests: vec![],
        }
    }

    pub(super) fn pick<T>(&mut self, mut from: Vec<T>, count: usize) -> Vec<T> {
        (0..count.min(from.len())).map(|_| from.swap_remove(self.rng.index(from.len()))).collect()
    }

    pub(super) fn gossip(&mut self, now: Nanos) {
        let plan = self.pace.plan(now, &self.table, self.guests.live().next().is_some());
        self.table.clock.set_slowdown(now, plan.slowdown);
        let live: Vec<_> = self.table.live().map(|entry| entry.record.address.clone()).collect();
        let calls_peers = plan.calls_peers || live.is_empty();
        let lost = self.lost_addresses(&live, calls_peers);
        let probes =
            self.rng.chance((lost.len() as f64 / (live.len() + 1) as f64).max(PROBE_CHANCE))
                || live.is_empty();
        if probes && calls_peers {
            self.look_up_seeds(now);
        }
        let fanout = if calls_peers { self.config.fanout } else { 0 };
        let peers = [self.pick(live, fanout), self.pick(lost, probes.into())].concat();
        self.out.push(MembershipOutput::Note(Note::debug(
            "gossip_round",
            format!("calling {} peers", peers.len()),
        )));
        let sync = if plan.sliced && calls_peers {
            self.sync_next_slice(now)
        } else if plan.sliced {
            // A call to one who is gone must not use up the turn of any counters.
            self.sync_by_checksum()
        } else {
            self.sync(now)
        };
        self.out
            .extend(peers.into_iter().map(|address| MembershipOutput::Send(address, sync.clone())));

        // A counter may stand still only because gossip has not brought it.
        self.probe_some(now, STALLED_PROBED, |entry| {
            entry.status == Status::Suspected && entry.unanswered.is_none()
        });

        let guests = self.guests.live().filter_map(|guest| guest.news.address.clone()).collect();
        let guests = self.pick(guests, self.config.fanout);
        self.out.extend(guests.into_iter().map(MembershipOutput::SendList));
    }

    /// Where no live member is known, and one might be. Without calls to the dead and to the seeds,
    /// the halves of a long partition never meet.
    fn lost_addresses(&mut self, live: &[Address], with_seeds: bool) -> Vec<Address> {
        let absent =
            self.table.others().filter(|entry| matches!(entry.status, Status::Dead | Status::Left));
        let seeds = self.seeds.literals().iter().filter(|_| with_seeds);
        let lost = absent.map(|entry| &entry.record.address).chain(seeds);
        let is_lost =
            |address: &Address| *address != self.config.address && !live.contains(address);
        let mut lost: Vec<_> = lost.filter(|address| is_lost(address)).cloned().collect();
        // One address for each name, so that a long list does not crowd out the dead.
        for mut listed in self.seeds.listed_by_name() {
            listed.retain(is_lost);
            if with_seeds && !listed.is_empty() {
                lost.push(listed.swap_remove(self.rng.index(listed.len())));
            }
        }
        lost
    }

    /// Tells every live member what we know of these.
    pub(super) fn broadcast(&mut self, now: Nanos, about: &[Uid]) {
        if !about.is_empty() {
            let everyone = self.table.live().map(|entry| entry.record.address.clone()).collect();
            self.tell(now, about, everyone);
        }
    }

    /// Tells a member and its other watchers what we know of it.
    pub(super) fn tell_watchers(&mut self, now: Nanos, uid: Uid) {
        let concerned = self.table.watchers_of(uid).chain([&self.table.entries[&uid]]);
        let others = concerned.filter(|entry| entry.record.uid != self.table.me);
        let addresses = others.map(|entry| entry.record.address.clone()).collect();
        self.tell(now, &[uid], addresses);
    }

    pub(super) fn tell(&mut self, now: Nanos, about: &[Uid], addresses: Vec<Address>) {
        let news = about.iter().map(|uid| self.table.news(now, &self.table.entries[uid])).collect();
        let message = MembershipMessage::Ack2 { news };
        let send = |address| MembershipOutput::Send(address, message.clone());
        self.out.extend(addresses.into_iter().map(send));
    }

    /// Tells every live member of a guest that has a timeout of its own, which gossip may outlast.
    pub(super) fn broadcast_guest(&mut self, now: Nanos, id: &str) {
        let Some(guest) = self.guests.0.get(id).filter(|guest| guest.own_timeout().is_some())
        else {
            return;
        };
        let guests = vec![guest.tell(now, &self.table.guest_timeouts)];
        let message =
            MembershipMessage::Ack { beats: vec![], news: vec![], wanted: vec![], guests };
        let send = |entry: &TableEntry| {
            MembershipOutput::Send(entry.record.address.clone(), message.clone())
        };
        self.out.extend(self.table.live().map(send));
    }

    /// Speaks to all that it remembers: after a restart anyone may be anywhere, and after a change of
    /// credentials anyone may refuse it.
    pub fn sync_with_everyone(&mut self, now: Nanos) {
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
            MembershipMessage::Sync { digests, guests, checksum, remembered_guests } => {
                self.learn_guests(now.mono, guests);
                let differs = checksum.is_some_and(|theirs| theirs != self.table.checksum());
                return Some(if differs {
                    self.sync(now.mono)
                } else {
                    self.acknowledge(now.mono, digests, checksum.is_some(), &remembered_guests)
                });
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
            MembershipMessage::Probe { news, is_calm, sent } => {
                return Some(self.answer_probe(now.mono, news, is_calm, sent));
            }
            MembershipMessage::ProbeReply { news, sent } => {
                self.take_probe_reply(now.mono, from, news, sent)
            }
            MembershipMessage::Check { news } => self.check(now.mono, &news),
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

    /// If the digests are `sliced`, the sender has every record, and so lacks none that they omit.
    fn acknowledge(
        &mut self,
        now: Nanos,
        mut digests: Vec<Digest>,
        sliced: bool,
        remembered_guests: &[String],
    ) -> MembershipMessage {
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
                None if sliced => {}
                None => news.push(self.table.news(now, entry)),
            }
        }
        let mut guests = self.guests.news(now, &self.table.guest_timeouts);
        guests.extend(self.guests.news_of(remembered_guests, now, &self.table.guest_timeouts));
        MembershipMessage::Ack { beats, news, wanted, guests }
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
