//! A member's answers, both as a seat in conditional writes and as a voter in elections.

use super::consensus::Consensus;
use super::copy::LocalCopy;
use super::council::{Council, CouncilId, Run};
use super::questions::{Answer, Answers, Ballot, Legacy, Proposal, Question, Questions};
use super::version::{Dot, Time, Update};
use super::{ReplicaContext, ReplicaOutput, Ticket, rows};
use crate::membership::View;
use crate::note::Note;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

/// Past this many keys, one promise for all takes the place of theirs.
const MAX_PROMISES: usize = 8192;
/// The horizon is raised in such steps, so that few promises cost a write to the disk.
const HORIZON_STEP_MS: u64 = 250;

/// What an acceptor keeps on disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AcceptorState {
    /// The latest that it knows of.
    pub council: Arc<Council>,
    /// The highest ballot of an election to replace that.
    pub(super) sealed: Option<Ballot>,
    proposal: Option<Proposal>,
    /// Later than every time that it has promised.
    horizon_ms: u64,
}

/// What an acceptor keeps in memory.
#[derive(Default)]
pub(crate) struct Acceptor {
    pub(super) run: Run,
    /// The epoch in which the node began to stop.
    pub(super) stopping_since: Option<u64>,
    promises: BTreeMap<Arc<str>, Time>,
    promised_for_all: Time,
    /// The councils whose inheritance it has.
    caught_up: BTreeSet<CouncilId>,
    /// One that it lacks, and once that has been asked for, the catch-up that is to fetch it.
    fetching: Option<(CouncilId, Option<Ticket>)>,
}

impl Acceptor {
    pub(crate) fn new(run: Run) -> Self {
        Self { run, ..Default::default() }
    }

    fn promised(&self, key: &str) -> Time {
        self.promises.get(key).copied().unwrap_or_default().max(self.promised_for_all)
    }

    fn promise(&mut self, key: &Arc<str>, time: Time) {
        if self.promises.len() >= MAX_PROMISES {
            let all = std::mem::take(&mut self.promises).into_values();
            self.promised_for_all = all.fold(self.promised_for_all, Time::max);
        }
        self.promises.insert(key.clone(), time);
    }

    /// Calls `request` if it needs a catch-up that it has not asked for yet.
    pub(super) fn ask_for_catch_up(&mut self, request: impl FnOnce() -> Ticket) {
        if let Some((_, ticket)) = &mut self.fetching {
            ticket.get_or_insert_with(request);
        }
    }

    /// If a catch-up has heard from every member, what is still lacking was lost with a disk.
    pub(crate) fn note_catch_up(&mut self, ticket: Ticket, has_heard_all: bool) {
        let ended = self.fetching.take_if(|(_, awaited)| *awaited == Some(ticket));
        self.caught_up.extend(ended.filter(|_| has_heard_all).map(|(council, _)| council));
    }
}

impl Consensus {
    /// Takes a council that has been chosen, unless this node knows of a later one.
    pub(crate) fn learn_council(
        &mut self,
        copy: &mut LocalCopy,
        view: &View,
        council: &Arc<Council>,
    ) {
        let state = &mut copy.state.acceptor;
        if council.id <= state.council.id {
            return;
        }
        let horizon_ms = state.horizon_ms.max(council.horizon_ms);
        *state = AcceptorState { council: council.clone(), horizon_ms, ..Default::default() };
        self.acceptor.caught_up.retain(|&id| id == council.id);
        self.election.start_over(&mut self.canvasses);
        self.canvasses.informed.clear();
        let text = format!("conditional writes are now decided by {}", view.names(council.seats()));
        copy.out.push(ReplicaOutput::Note(Note::debug("council_changed", text)));
    }

    /// Whether this node has what that council inherits. If not, it sets about fetching it.
    pub(super) fn has_inherited(&mut self, copy: &mut LocalCopy, council: &Council) -> bool {
        let acceptor = &mut self.acceptor;
        if acceptor.caught_up.contains(&council.id) {
            return true;
        } else if copy.state.vector.covers(&council.inherited) {
            acceptor.caught_up.insert(council.id);
            return true;
        } else if acceptor.fetching.is_none() {
            acceptor.fetching = Some((council.id, None));
        }
        false
    }

    /// A node that skipped old values could not say whether a key has one. One that stops resigns,
    /// so that the others can go on without it.
    pub(super) fn stands_for_council(&self, copy: &LocalCopy, view: &View) -> bool {
        copy.state.ready && copy.state.skipped.is_none() && !view.stopping
    }

    fn is_serving(&mut self, copy: &mut LocalCopy, view: &View) -> bool {
        let council = copy.state.acceptor.council.clone();
        council.seats.get(&view.me) == Some(&self.acceptor.run)
            && copy.state.acceptor.sealed.is_none()
            && copy.state.is_whole()
            && self.has_inherited(copy, &council)
    }

    pub(crate) fn answer_questions(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        Questions { council, questions }: Questions,
    ) -> io::Result<Answers> {
        council.inspect(|council| self.learn_council(copy, context.view, council));
        let council = copy.state.acceptor.council.clone();
        let differs = questions.iter().any(|(id, _)| *id != council.id);
        let answers =
            questions.iter().map(|(id, question)| self.answer(copy, context, *id, question));
        let answers = answers.collect::<io::Result<_>>()?;
        Ok(Answers { run: self.acceptor.run, council: differs.then_some(council), answers })
    }

    pub(super) fn answer(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        meant_for: CouncilId,
        question: &Question,
    ) -> io::Result<Answer> {
        let is_current = meant_for == copy.state.acceptor.council.id;
        match question {
            Question::Prepare { key, time, holds }
                if is_current && self.is_serving(copy, context.view) =>
            {
                self.answer_prepare(copy, context, key, *time, *holds)
            }
            Question::Accept(update) => {
                // It exists whatever the answer, and goes to the seats by no rumour.
                if copy.state.ready {
                    copy.accept(context, update)?;
                }
                // It is not held if a restored member has used its number before.
                let current = rows::current(context.disk, false, &update.key)?;
                let is_held = current.is_some_and(|it| it.order() >= update.version.order());
                let is_able = is_held && is_current && self.is_serving(copy, context.view);
                Ok(if is_able { self.answer_accept(copy, update) } else { Answer::Unable })
            }
            Question::Seal(ballot) if is_current => Ok(self.answer_seal(copy, context, *ballot)),
            Question::Choose(proposal) if is_current => {
                Ok(self.answer_choose(copy, context, proposal))
            }
            _ => Ok(Answer::Unable),
        }
    }

    fn answer_prepare(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        key: &Arc<str>,
        time: Time,
        asker_holds: Option<Dot>,
    ) -> io::Result<Answer> {
        let current = rows::current(context.disk, false, key)?;
        let latest =
            current.iter().map(|it| it.time).fold(self.latest_promisable(copy, key), Time::max);
        if time <= latest {
            return Ok(Answer::TooEarly(latest));
        }
        self.acceptor.promise(key, time);
        if time.ms >= copy.state.acceptor.horizon_ms {
            copy.state.acceptor.horizon_ms = time.ms + HORIZON_STEP_MS;
        }
        let is_deleted =
            current.is_none() && asker_holds.is_some_and(|dot| copy.state.vector.contains(dot));
        Ok(Answer::Promised {
            version: current.filter(|version| Some(version.dot) != asker_holds),
            is_deleted,
        })
    }

    /// A write of the key must be later than this, whatever its row holds.
    pub(super) fn latest_promisable(&self, copy: &LocalCopy, key: &str) -> Time {
        let horizon = Time { ms: copy.state.acceptor.council.horizon_ms, logical: 0 };
        self.acceptor.promised(key).max(horizon).max(copy.state.floor)
    }

    fn answer_accept(&mut self, copy: &mut LocalCopy, Update { key, version }: &Update) -> Answer {
        let promised = self.acceptor.promised(key);
        if version.time < promised {
            return Answer::TooEarly(promised);
        }
        self.acceptor.promise(key, version.time);
        // However many gaps that makes: the version vector is what the next council inherits.
        copy.state.vector.add(version.dot.origin, (version.dot.seq, version.dot.seq));
        Answer::Granted
    }

    /// `Err` with the answer, if an election with a higher ballot has come first.
    fn seal(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        ballot: Ballot,
    ) -> Result<(), Answer> {
        if let Some(higher) = copy.state.acceptor.sealed.filter(|&sealed| sealed > ballot) {
            return Err(Answer::Outbid(higher));
        }
        copy.state.acceptor.sealed = Some(ballot);
        if ballot.proposer != self.acceptor.run {
            self.election.give_way(context.now.mono);
        }
        Ok(())
    }

    fn answer_seal(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        ballot: Ballot,
    ) -> Answer {
        let council = copy.state.acceptor.council.clone();
        if council.has_seat(context.view.me) && !self.has_inherited(copy, &council) {
            return Answer::Unable;
        } else if let Err(refusal) = self.seal(copy, context, ballot) {
            return refusal;
        }
        Answer::Sealed(Legacy {
            vector: copy.state.vector.clone(),
            horizon_ms: copy.state.acceptor.horizon_ms,
            proposal: copy.state.acceptor.proposal.clone(),
            stands: self.stands_for_council(copy, context.view),
        })
    }

    fn answer_choose(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        proposal: &Proposal,
    ) -> Answer {
        if let Err(refusal) = self.seal(copy, context, proposal.ballot) {
            return refusal;
        }
        // Or the next council might wait for a write that only one disk has.
        let has_seat =
            [copy.state.council(), &proposal.council].iter().any(|it| it.has_seat(context.view.me));
        if has_seat && !self.has_inherited(copy, &proposal.council) {
            return Answer::Unable;
        }
        copy.state.acceptor.proposal = Some(proposal.clone());
        Answer::Granted
    }
}
