//! This node's own look at a member that is in doubt.
//!
//! What others say of a member never makes it dead here. It only opens an *inquiry*: this node probes
//! the member, which answers by refuting. As in Lifeguard (Dadgar, Phillips and Currey, 2018), it
//! waits least when independent watchers agree, and longest when the accusers have been in trouble
//! themselves.
//!
//! Every member may inquire after every other at once, so an inquiry sends few probes: one at its
//! start, and a last one before its end.

use super::TICK;
use super::patience::{GRACE, Patience};
use super::record::{Sighting, Status};
use super::table::{MemberTable, TableEntry, Unanswered};
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::cause::Cause;
use kvnode_values::time::{Nanos, US};
use std::collections::BTreeMap;

/// The most probes that start together. Each holds a thread until it is answered or times out.
pub(super) const MAX_PROBED: usize = 512;

/// The open question whether one incarnation of a member lives.
struct Inquiry {
    run: (u64, u64),
    /// There has been no sign of life since.
    since: Nanos,
    /// When the first and the latest probe were sent.
    probed_at: Option<[Nanos; 2]>,
    /// This node has its own reason to doubt, beside any that it was told.
    is_first_hand: bool,
    /// A probe was refused, or another node answered it.
    refusal: Option<Cause>,
}

/// What else this node knows that bears on its inquiries.
pub(super) struct OwnEvidence<'a> {
    /// Whether its watcher has evidence of this member's crash.
    pub has_crashed: &'a dyn Fn(&TableEntry) -> bool,
    /// Whether its watcher misses this member, and there is no other that could.
    pub is_sole_witness: &'a dyn Fn(&TableEntry) -> bool,
    /// It does not know yet whether it is the one that is cut off.
    pub is_calling_roll: bool,
}

/// What one inquiry needs next.
enum Step {
    Probe,
    Judge(Status),
}

/// The open inquiries.
pub(super) struct Inquiries {
    pub patience: Patience,
    open: BTreeMap<Uid, Inquiry>,
}

fn may_be_asked(table: &MemberTable, entry: &TableEntry) -> bool {
    entry.record.uid != table.me && !entry.record.is_gone() && !entry.is_found_dead()
}

impl Inquiries {
    pub(super) fn new(patience: Patience) -> Self {
        Self { patience, open: BTreeMap::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn concerns(&self, uid: Uid) -> bool {
        self.open.contains_key(&uid)
    }

    fn is_unanswered_for(inquiry: &Inquiry, now: Nanos, span: Nanos) -> bool {
        inquiry.probed_at.is_some_and(|[first, _]| now >= first.max(inquiry.since) + span)
    }

    /// Whether any member has left a probe unanswered for this long.
    pub(super) fn has_waited(&self, now: Nanos, span: Nanos) -> bool {
        self.open.values().any(|inquiry| Self::is_unanswered_for(inquiry, now, span))
    }

    /// Whether the member has had time enough to answer a probe.
    pub(super) fn is_overdue(&self, now: Nanos, uid: Uid) -> bool {
        let short = self.patience.short(now);
        self.open.get(&uid).is_some_and(|inquiry| Self::is_unanswered_for(inquiry, now, short))
    }

    fn begin(&mut self, now: Nanos, entry: &TableEntry) -> &mut Inquiry {
        let run = entry.record.run();
        let new = Inquiry { run, since: now, probed_at: None, is_first_hand: false, refusal: None };
        self.open.entry(entry.record.uid).or_insert(new)
    }

    /// Inquires on this node's own account, unless the member has just answered. True if that is new.
    pub(super) fn doubt(&mut self, now: Nanos, table: &MemberTable, uid: Uid) -> bool {
        let long = self.patience.long(now);
        let is_due = |entry: &&TableEntry| {
            let has_answered = entry.answered_at.is_some_and(|at| now < at + long);
            may_be_asked(table, entry) && (!has_answered || entry.record.is_accused())
        };
        let Some(entry) = table.entries.get(&uid).filter(is_due) else { return false };
        !std::mem::replace(&mut self.begin(now, entry).is_first_hand, true)
    }

    /// Opens one for each member that is accused, and closes those that have been refuted.
    pub(super) fn follow_table(&mut self, now: Nanos, table: &MemberTable) {
        self.open.retain(|uid, inquiry| {
            let entry = &table.entries[uid];
            may_be_asked(table, entry) && entry.record.run() == inquiry.run
        });
        for entry in table.others().filter(|it| it.record.is_accused() && may_be_asked(table, it)) {
            self.begin(now, entry);
        }
    }

    pub(super) fn close(&mut self, uid: Uid) {
        self.open.remove(&uid);
    }

    pub(super) fn probe_again(&mut self, uid: Uid) {
        self.open.entry(uid).and_modify(|inquiry| inquiry.probed_at = None);
    }

    /// The wait begins again: the member was alive `at` that time, or no probe could be sent.
    pub(super) fn restart_wait(&mut self, uid: Uid, at: Nanos) {
        if let Some(inquiry) = self.open.get_mut(&uid).filter(|inquiry| at > inquiry.since) {
            (inquiry.since, inquiry.refusal) = (at, None);
        }
    }

    /// Leaves out a stall of this node: it could hear no answer meanwhile.
    pub(super) fn exclude_stall(&mut self, stall: Nanos) {
        self.open.values_mut().for_each(|inquiry| inquiry.since += stall);
    }

    /// Nothing listens at an address, or only the node `answerer`.
    pub(super) fn note_refusal(
        &mut self,
        table: &MemberTable,
        at: &Address,
        answerer: Option<Uid>,
    ) {
        for (uid, inquiry) in self.open.iter_mut().filter(|(uid, _)| answerer != Some(**uid)) {
            if table.entries[uid].record.address == *at {
                inquiry.refusal = Some(answerer.map_or(Cause::Refused, |_| Cause::Replaced));
            }
        }
    }

    /// What the probes have found that suggests a crash.
    pub(super) fn refusals(&self, now: Nanos) -> impl Iterator<Item = (Uid, Sighting)> {
        self.open.iter().filter_map(move |(&uid, inquiry)| {
            let silence_us = now.saturating_sub(inquiry.since) / US;
            Some((uid, Sighting { cause: inquiry.refusal?, silence_us }))
        })
    }

    fn wait_for(
        &self,
        now: Nanos,
        table: &MemberTable,
        entry: &TableEntry,
        inquiry: &Inquiry,
    ) -> Nanos {
        let patience = &self.patience;
        let is_credible = |accuser: &&TableEntry| {
            accuser.status == Status::Alive
                && (accuser.record.uid == table.me || !patience.distrusts_hearsay(now))
                && !self.concerns(accuser.record.uid)
                && accuser.went_or_returned.is_none_or(|at| now >= at + patience.longest(now))
        };
        let accusers = entry.record.accusers.keys().filter_map(|uid| table.entries.get(uid));
        match accusers.filter(is_credible).count() {
            2.. if patience.is_calm(now) => patience.shortest(now),
            0 if !inquiry.is_first_hand => patience.longest(now),
            _ => patience.long(now),
        }
    }

    fn next_step(
        &self,
        now: Nanos,
        table: &MemberTable,
        uid: Uid,
        own: &OwnEvidence,
    ) -> Option<Step> {
        let (entry, inquiry) = (&table.entries[&uid], &self.open[&uid]);
        let witness = entry.record.crash_witnesses().find(|&witness| witness != table.me);
        let has_crashed = inquiry.refusal.is_some() || (own.has_crashed)(entry);
        if (has_crashed && witness.is_some()) || (own.is_sole_witness)(entry) {
            return Some(Step::Judge(Status::Dead));
        }
        let ends = inquiry.since + self.wait_for(now, table, entry, inquiry);
        match inquiry.probed_at {
            // A weak accusation is likely to be refuted with no probe of ours.
            None if witness.is_none() && now + self.patience.long(now) < ends => None,
            None => Some(Step::Probe),
            // Acks put the end off for ever, and only an answer closes the inquiry.
            Some([_, latest]) if now > latest + self.patience.longest(now) => Some(Step::Probe),
            _ if now + GRACE < ends || own.is_calling_roll => None,
            // A verdict rests on a probe of just now, since an earlier one may have met a passing fault.
            Some([_, latest]) if latest + GRACE < ends || now > latest + GRACE + 2 * TICK => {
                Some(Step::Probe)
            }
            Some([_, latest]) if now >= latest + GRACE => Some(Step::Judge(Status::Dead)),
            // This late, a node that is cut off has found that out.
            Some([_, latest]) if now >= latest + GRACE / 2 && entry.unanswered.is_none() => {
                Some(Step::Judge(Status::Suspected))
            }
            Some(_) => None,
        }
    }

    /// Gives the verdicts that are due. Returns whether there was any, and whom to probe.
    pub(super) fn advance(
        &mut self,
        now: Nanos,
        table: &mut MemberTable,
        own: &OwnEvidence,
    ) -> (bool, Vec<Uid>) {
        self.open.keys().for_each(|&uid| self.patience.note_trouble(now, uid));
        let step = |&uid: &Uid| Some((uid, self.next_step(now, table, uid, own)?));
        let (mut has_judged, mut to_probe) = (false, Vec::new());
        for (uid, step) in self.open.keys().filter_map(step).collect::<Vec<_>>() {
            let Some(inquiry) = self.open.get_mut(&uid) else { continue };
            match step {
                Step::Probe if to_probe.len() < MAX_PROBED => {
                    inquiry.probed_at =
                        Some([inquiry.probed_at.map_or(now, |[first, _]| first), now]);
                    to_probe.push(uid);
                }
                Step::Probe => {}
                Step::Judge(status) => {
                    let verdict = Unanswered { status, silence: now.saturating_sub(inquiry.since) };
                    table.entries.entry(uid).and_modify(|entry| entry.unanswered = Some(verdict));
                    has_judged = true;
                    if status == Status::Dead {
                        self.close(uid);
                    }
                }
            }
        }
        (has_judged, to_probe)
    }
}
