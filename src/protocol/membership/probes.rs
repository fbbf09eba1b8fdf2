//! The messages of an inquiry: probes of the member itself, and word to others who may reach it.

use super::inquiry::{MAX_PROBED, OwnEvidence};
use super::message::MembershipMessage;
use super::record::{News, Status};
use super::table::{TableEntry, WATCHERS};
use super::{Membership, MembershipOutput, TICK};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::time::{Nanos, Stamp};

/// The peers that are called in a hurried round of gossip, when many members are in trouble.
const HURRIED_FANOUT: usize = 2;
/// A roll call begins with so many members, and grows fourfold while all are silent.
const FIRST_ROLL_CALL: usize = 16;
/// How many of the accused dead are probed when one returns. The other members probe some too.
const SAMPLED_DEAD: usize = 4;

/// When each kind of call may next be made.
#[derive(Default)]
pub(super) struct ProbeTimers {
    hurried_round: Nanos,
    /// Until then there is urgent news.
    pub hurry: Nanos,
    second_opinion: Nanos,
    the_dead: Nanos,
    /// The members on the latest roll call, and until when they may answer.
    roll_call: (Vec<Uid>, Nanos),
}

impl Membership {
    /// Records that a call to this address could not be started, which is no fault of the member there.
    pub fn call_not_made(&mut self, now: Stamp, address: &Address) {
        for entry in self.table.others().filter(|entry| entry.record.address == *address) {
            if !self.ring.misses(entry) {
                self.inquiries.restart_wait(entry.record.uid, now.mono);
            }
        }
    }

    fn probe(&mut self, now: Nanos, members: Vec<Uid>) {
        let is_calm = self.inquiries.patience.is_calm(now)
            && self.table.others().filter(|entry| entry.is_dead_by_silence()).nth(1).is_none();
        for uid in members {
            let entry = &self.table.entries[&uid];
            let probe =
                MembershipMessage::Probe { news: self.table.news(now, entry), is_calm, sent: now };
            self.out.push(MembershipOutput::Send(entry.record.address.clone(), probe));
        }
    }

    /// So many of the members that are in no doubt, at random.
    fn pick_helpers(&mut self, count: usize) -> Vec<Address> {
        let is_fit = |entry: &&TableEntry| {
            entry.status == Status::Alive
                && !self.inquiries.is_overdue(self.last_input, entry.record.uid)
                && !self.ring.misses(entry)
        };
        let fit = self.table.others().filter(is_fit).map(|entry| entry.record.address.clone());
        self.pick(fit.collect(), count)
    }

    /// Tells the others of a silence, or of its end. If many members each told everyone, that alone
    /// would keep their probes from being answered, so in such times the news goes by hurried gossip.
    pub(super) fn announce(&mut self, now: Nanos, about: &[Uid]) {
        if self.inquiries.patience.is_calm(now) {
            self.broadcast(now, about);
        }
    }

    /// Takes every inquiry a step further. True if any verdict is new.
    pub(super) fn inquire(&mut self, now: Nanos) -> bool {
        if !self.is_active() {
            return false;
        } else if self.table.changed {
            self.inquiries.follow_table(now, &self.table);
        }
        self.ask_second_opinion(now);
        self.call_the_roll(now);

        let (ring, me) = (&self.ring, self.table.me);
        let is_alone = !self.inquiries.is_empty()
            && (ring.is_lone_survivor(&self.table) || self.table.live().count() == 1);
        let own = OwnEvidence {
            has_crashed: &|entry| ring.has_crashed(entry),
            is_sole_witness: &|entry| {
                is_alone && ring.misses(entry) && entry.record.accusers.contains_key(&me)
            },
            is_calling_roll: now < self.timers.roll_call.1 + TICK,
        };
        let (has_judged, to_probe) = self.inquiries.advance(now, &mut self.table, &own);
        if !to_probe.is_empty() {
            self.probe(now, to_probe);
        }
        self.hurry_gossip(now);
        has_judged
    }

    /// Compares tables more often while there is urgent news, or a member does not answer: only the
    /// link to it may be at fault, and then a peer has its refutation.
    fn hurry_gossip(&mut self, now: Nanos) {
        let patience = &self.inquiries.patience;
        let interval = patience.hurried_interval(now);
        if self.table.changed && !patience.is_calm(now) {
            self.timers.hurry = now + 2 * interval;
        }
        let has_news = now <= self.timers.hurry;
        if now >= self.timers.hurried_round
            && (has_news || self.inquiries.has_waited(now, interval))
        {
            self.timers.hurried_round = now + interval;
            let sync = self.sync_by_checksum();
            for helper in self.pick_helpers(if has_news { HURRIED_FANOUT } else { 1 }) {
                self.out.push(MembershipOutput::Send(helper, sync.clone()));
            }
        }
    }

    /// When all that this node watches are silent, those before them have no watcher left. It probes
    /// them, and has the others do so if they are silent too.
    fn call_the_roll(&mut self, now: Nanos) {
        if now < self.timers.roll_call.1 {
            return;
        }
        let mut uids = std::mem::take(&mut self.timers.roll_call.0);
        uids.retain(|&uid| self.inquiries.concerns(uid));
        self.ask_to_check(now, &uids, usize::MAX);
        if self.inquiries.is_empty() {
            return;
        }
        let before = || self.table.successors(self.table.me).rev().filter(|it| it.status.is_live());
        let is_silent = |entry: &&TableEntry| {
            self.ring.misses(entry) || self.inquiries.is_overdue(now, entry.record.uid)
        };
        let silent = before().take_while(is_silent).count();
        if silent < WATCHERS
            || self.ring.unheard_since(now.saturating_sub(self.watch_overdue()), &self.table)
                < WATCHERS
        {
            return;
        }
        let length = (4 * silent).clamp(FIRST_ROLL_CALL, MAX_PROBED);
        let mut unwatched = before().skip(silent).take(length).map(|entry| entry.record.uid);
        let mut doubt = |&uid: &Uid| self.inquiries.doubt(now, &self.table, uid);
        // If the first has just answered, it watches the next.
        if let Some(first) = unwatched.next().filter(&mut doubt) {
            let called = [first].into_iter().chain(unwatched.filter(doubt)).collect();
            self.timers.roll_call = (called, now + self.inquiries.patience.short(now));
        }
    }

    /// A watcher that was refuted and still hears nothing must not accuse for ever. Nor may it assume
    /// that the member still lives, so it has another look.
    fn ask_second_opinion(&mut self, now: Nanos) {
        let uids = self.ring.refuted(&self.table);
        if now < self.timers.second_opinion || uids.is_empty() {
            return;
        }
        self.timers.second_opinion = now + self.inquiries.patience.long(now);
        if !self.ask_to_check(now, &uids, 1) {
            uids.iter().for_each(|&uid| _ = self.inquiries.doubt(now, &self.table, uid));
        }
    }

    /// Has so many `helpers` inquire after these members. False if there is nobody to ask.
    fn ask_to_check(&mut self, now: Nanos, members: &[Uid], helpers: usize) -> bool {
        let helpers = if members.is_empty() { Vec::new() } else { self.pick_helpers(helpers) };
        let news =
            members.iter().map(|uid| self.table.news(now, &self.table.entries[uid])).collect();
        let check = MembershipMessage::Check { news };
        self.out.extend(helpers.iter().map(|it| MembershipOutput::Send(it.clone(), check.clone())));
        !helpers.is_empty()
    }

    pub(super) fn check(&mut self, now: Nanos, news: &[News]) {
        self.learn(now, news);
        if self.inquiries.patience.distrusts_hearsay(now) {
            return;
        }
        // An inquiry into an earlier incarnation would be closed with the doubt in it.
        self.inquiries.follow_table(now, &self.table);
        news.iter().for_each(|news| _ = self.inquiries.doubt(now, &self.table, news.record.uid));
    }

    /// Puts this node's own doubts on record, for others to look into and the member to refute. A
    /// node that may be the one cut off keeps them to itself, or all would have to refute at its return.
    pub(super) fn publish_doubts(&mut self, now: Nanos) {
        let is_calm = self.inquiries.patience.is_calm(now);
        let is_sure =
            is_calm || (!self.isolation.is_isolated() && now >= self.timers.roll_call.1 + TICK);
        let is_due = |entry: &&TableEntry| match entry.is_found_dead() {
            true => !self.isolation.holds_commands(),
            false => is_sure && self.inquiries.is_overdue(now, entry.record.uid),
        };
        let unaccused =
            self.table.others().filter(|it| !it.record.is_accused() && !it.record.is_gone());
        let doubted: Vec<_> = unaccused.filter(is_due).map(|entry| entry.record.uid).collect();
        doubted.iter().for_each(|&uid| self.table.edit(uid, |record| record.doubted = true));
        self.ask_to_check(now, &doubted, if is_calm { usize::MAX } else { HURRIED_FANOUT });
    }

    /// `theirs` is what the caller knows of the member that it probes.
    pub(super) fn answer_probe(
        &mut self,
        now: Nanos,
        theirs: News,
        is_calm: bool,
        sent: Nanos,
    ) -> MembershipMessage {
        if !is_calm {
            self.inquiries.patience.unsettle(now);
        }
        self.learn(now, &[theirs]);
        self.refute(now);
        // The caller may expect counters to move faster than this node's rounds move its own.
        self.table.beat(now);
        MembershipMessage::ProbeReply { news: self.table.news(now, self.table.own()), sent }
    }

    pub(super) fn take_probe_reply(&mut self, now: Nanos, from: Uid, news: News, sent: Nanos) {
        self.inquiries.patience.note_answer(now, now.saturating_sub(sent));
        self.learn(now, &[news]);
        // One that does not refute is older than the accusation, which a new probe must bring.
        self.inquiries.probe_again(from);
        let entry = self.table.entries.get_mut(&from).filter(|entry| !entry.record.is_accused());
        let Some(entry) = entry else { return };
        entry.answered_at = Some(now);
        self.table.changed |= entry.unanswered.take().is_some();
        self.inquiries.close(from);
    }

    /// A dead member that calls has not shown yet that it can be called.
    pub(super) fn probe_if_dead(&mut self, now: Nanos, uid: Uid) {
        let is_dead = |entry: &TableEntry| entry.is_found_dead() && !entry.record.is_gone();
        if self.table.entries.get(&uid).is_some_and(is_dead) {
            self.probe(now, vec![uid]);
        }
    }

    /// When one member returns from a silence, the others that fell silent may be back too. Those that
    /// are not accused have nothing to refute, so only a probe can show it.
    pub(super) fn probe_the_dead(&mut self, now: Nanos) {
        if now >= self.timers.the_dead {
            self.timers.the_dead = now + self.inquiries.patience.short(now);
            for (is_accused, most) in [(true, SAMPLED_DEAD), (false, MAX_PROBED)] {
                self.probe_some(now, most, |it| {
                    it.is_dead_by_silence() && it.record.is_accused() == is_accused
                });
            }
        }
    }

    /// Probes at `most` so many of the members that `is_wanted`, at random.
    pub(super) fn probe_some(
        &mut self,
        now: Nanos,
        most: usize,
        is_wanted: impl Fn(&TableEntry) -> bool,
    ) {
        let wanted = self.table.others().filter(|entry| is_wanted(entry));
        let chosen = self.pick(wanted.map(|entry| entry.record.uid).collect(), most);
        if !chosen.is_empty() {
            self.probe(now, chosen);
        }
    }
}
