//! What clients and operators may ask of the membership.

use super::guests::Guests;
use super::record::{MemberRecord, News, Status};
use super::{GuestNews, GuestTerms, Membership, MembershipOutput, Phase, SaveUrgency, View};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::tags::Tags;
use kvnode_values::time::{Nanos, Stamp};

/// Why the membership refused a client's or an operator's request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Denied {
    /// No member has that name.
    Unknown,
    /// Only a member that is not alive can be retired.
    Alive,
    /// Only force can retire it, because that could split the store's council.
    NoMajority,
    /// The id belongs to a full member.
    IdTaken,
    /// Several members have the id.
    Ambiguous,
    /// The list of guests is at its limit.
    TooManyGuests,
    /// This node has not joined, has left, or has been retired.
    NotAMember,
}

/// One heartbeat of a guest that keeps no counter. It says all that there is to say of the guest.
#[derive(Clone, Debug, Default)]
pub struct Announcement {
    /// Its name.
    pub id: String,
    /// Where it takes member lists, if it does.
    pub address: Option<Address>,
    /// When it joined, on the wall clock.
    pub joined_ms: u64,
    /// What it is.
    pub tags: Tags,
    /// The silence after which it is dead, in place of the cluster's.
    pub timeout_ms: Option<u64>,
}

/// A member that an operator's name matches.
struct NamedMember {
    uid: Uid,
    status: Status,
    replaced: bool,
}

impl Membership {
    /// Entries with this id or uid. An id can stand for a wiped node as well as its successor.
    fn named(&self, name: &str) -> Vec<NamedMember> {
        let uid = name.parse::<Uid>().ok();
        let entries = self
            .table
            .entries
            .values()
            .filter(|entry| entry.record.id == name || Some(entry.record.uid) == uid);
        entries
            .map(|entry| NamedMember {
                uid: entry.record.uid,
                status: entry.status,
                replaced: entry.record.replaced,
            })
            .collect()
    }

    /// The table of a node that is out of the cluster is stale, so it takes no requests.
    pub(super) fn require_active(&mut self, now: Stamp) -> Result<(), Denied> {
        self.notice_stall(now.mono);
        self.is_active().then_some(()).ok_or(Denied::NotAMember)
    }

    /// Has the store refuse writes and hand over those that it has. This node is a member meanwhile.
    /// False if they are not its own to hand over.
    pub fn begin_to_stop(&mut self) -> bool {
        if self.phase == Phase::Serving {
            self.phase = Phase::Stopping;
        }
        self.phase == Phase::Stopping
    }

    /// This node's goodbye once a peer has all of its writes. For an ephemeral member it is final.
    pub fn leave_after_handover(&mut self, now: Stamp) {
        if self.config.ephemeral && self.phase == Phase::Stopping {
            self.table.edit(self.table.me, |record| record.retired = true);
            (self.phase, self.save) = (Phase::Spent, SaveUrgency::First);
            self.mark_left(now, self.table.me);
        }
        self.leave(now);
    }

    /// This node's own goodbye.
    pub fn leave(&mut self, now: Stamp) {
        if self.is_active() {
            self.mark_left(now, self.table.me);
        }
    }

    /// Its goodbye if no peer has taken its writes. The others must not count on having those.
    pub fn leave_with_writes(&mut self, now: Stamp) {
        if self.is_active() {
            self.table.edit(self.table.me, |record| record.forced_leave = true);
            self.mark_left(now, self.table.me);
        }
    }

    fn mark_left(&mut self, now: Stamp, uid: Uid) {
        let forced_leave = uid != self.table.me;
        self.table.edit(uid, |record| {
            record.left = true;
            record.forced_leave |= forced_leave;
        });
        self.broadcast(now.mono, &[uid]);
        if uid == self.table.me {
            self.out.push(MembershipOutput::Stop(None));
        }
        self.apply_changes(now, true);
    }

    /// Marks a member or a guest as left, at an operator's request.
    pub fn force_leave(&mut self, now: Stamp, name: &str) -> Result<(), Denied> {
        self.require_active(now)?;
        let current = self
            .named(name)
            .into_iter()
            .min_by_key(|member| (member.replaced, member.status as u8));
        match (current, self.guests.0.get_mut(name)) {
            (Some(member), _) => self.mark_left(now, member.uid),
            (None, Some(guest)) => guest.news.left = true,
            (None, None) => return Err(Denied::Unknown),
        }
        self.broadcast_guest(now.mono, name);
        self.apply_changes(now, true);
        Ok(())
    }

    /// Of entries with one id, only those that have been replaced are retired: their successor may
    /// merely be restarting. It takes `force`, unless the store's council `can_spare` them.
    pub fn retire(
        &mut self,
        now: Stamp,
        name: &str,
        force: bool,
        can_spare: impl Fn(&View, &[Uid]) -> bool,
    ) -> Result<(), Denied> {
        self.require_active(now)?;
        self.cluster.ok_or(Denied::NotAMember)?;
        let mut named = self.named(name);
        match self.guests.0.get_mut(name) {
            _ if !named.is_empty() => {}
            Some(guest) if guest.status == Some(Status::Alive) => return Err(Denied::Alive),
            Some(guest) => guest.news.left = true,
            None => return Err(Denied::Unknown),
        }
        // Force may be added later, but not at the cost of a successor.
        if !force || named.iter().any(|member| member.status != Status::Retired) {
            named.retain(|member| member.status != Status::Retired);
        }
        if named.iter().any(|member| member.replaced) {
            named.retain(|member| member.replaced);
        } else if named.len() > 1 {
            return Err(Denied::Ambiguous);
        } else if named.iter().any(|member| member.status == Status::Alive) {
            return Err(Denied::Alive);
        }
        let uids: Vec<_> = named.iter().map(|member| member.uid).collect();
        if !uids.is_empty() && !force && !can_spare(&self.view(now), &uids) {
            return Err(Denied::NoMajority);
        }
        for uid in uids {
            self.table.edit(uid, |record| {
                record.retired = true;
                record.written_off |= force;
            });
            self.broadcast(now.mono, &[uid]);
            self.save = SaveUrgency::First;
        }
        self.apply_changes(now, true);
        Ok(())
    }

    /// The store can remember a node that every table lost in crashes. It gets an entry that
    /// anything real outranks, so that it can be retired by its uid.
    pub fn add_placeholder(&mut self, now: Nanos, uid: Uid) {
        if !self.table.entries.contains_key(&uid)
            && let Ok(address) = "unknown.invalid:1".parse()
        {
            let record =
                MemberRecord { left: true, ..MemberRecord::new(uid, uid.to_string(), address) };
            self.table.learn(now, &News::first(record));
        }
    }

    /// A plain list. What it says of full members is ignored: they gossip their own state.
    pub fn receive_guest_list(&mut self, now: Stamp, list: Vec<GuestNews>) -> Result<(), Denied> {
        self.require_active(now)?;
        let mut refused = 0;
        for guest in list {
            let id = guest.id.clone();
            let counter = |guests: &Guests| guests.0.get(&id).map(|known| known.news.counter);
            let before = counter(&self.guests);
            refused += usize::from(!self.admit_guest(now.mono, guest, true));
            if counter(&self.guests) != before {
                self.broadcast_guest(now.mono, &id);
            }
        }
        self.apply_changes(now, true);
        if refused > 0 { Err(Denied::TooManyGuests) } else { Ok(()) }
    }

    /// An announcement has no counter, so each one counts as a heartbeat.
    pub fn receive_announcement(&mut self, now: Stamp, said: Announcement) -> Result<(), Denied> {
        let Announcement { id, address, joined_ms, tags, timeout_ms } = said;
        if !self.named(&id).is_empty() {
            return Err(Denied::IdTaken);
        }
        self.require_active(now)?;
        let known = self.guests.0.get(&id).map(|guest| &guest.news);
        let (epoch, counter) = match known {
            None => (0, 0),
            Some(known) if known.left || known.counter == u64::MAX => (known.epoch + 1, 0),
            Some(known) => (known.epoch, known.counter + 1),
        };
        // Counted from the clock, a call is news everywhere even if this node has missed the last ones.
        let counter = if timeout_ms.is_some() { counter.max(now.wall_ms) } else { counter };
        let has_terms = !tags.is_empty() || timeout_ms.is_some();
        let terms = has_terms.then_some(GuestTerms { tags, timeout_ms });
        let news = GuestNews {
            id: id.clone(),
            address,
            epoch,
            counter,
            joined_ms,
            left: false,
            stalled_ms: 0,
            terms,
        };
        let admitted = self.admit_guest(now.mono, news, false);
        self.broadcast_guest(now.mono, &id);
        self.apply_changes(now, true);
        admitted.then_some(()).ok_or(Denied::TooManyGuests)
    }

    /// False if there is no room.
    pub(super) fn admit_guest(&mut self, now: Nanos, guest: GuestNews, posted: bool) -> bool {
        let is_member = || {
            self.table.entries.values().any(|entry| {
                entry.record.id == guest.id || guest.id == entry.record.address.as_str()
            })
        };
        (!self.guests.0.contains_key(&guest.id) && is_member())
            || self.guests.learn(now, guest, posted)
    }
}
