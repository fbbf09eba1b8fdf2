//! One conditional write, as its coordinator makes it.
//!
//! A majority of the seats promise the write's time, and say what they hold of the key. If the
//! newest of that meets the condition, the write is made here, and has succeeded once a majority
//! has accepted it. The next write's majority then has a seat that knows of it.

use super::canvass::{Canvass, CanvassId};
use super::consensus::Consensus;
use super::copy::LocalCopy;
use super::council::{Council, majority};
use super::questions::{Answer, Question};
use super::version::{Time, Update, Version};
use super::{ReplicaContext, ReplicaOutput, Ticket, WriteOutcome, WriteRequest, Written, rows};
use crate::error::StoreError;
use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos, SECOND};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;

/// The longest that a conditional write takes, its wait behind others of its key included.
pub const ROUND_TIMEOUT: Nanos = 4 * SECOND;
/// With one seat's refusal in hand, the others are waited for this long.
const AFTER_REFUSAL: Nanos = SECOND;
/// The wait before a retry is random, and up to this much longer each time.
const BACKOFF: Nanos = 5 * MS;

/// What a round has asked the seats.
enum Phase {
    /// With the version that this node then held.
    Prepare(Time, Option<Version>),
    Accept(Update),
}

/// A question of a round's that has no majority yet.
struct OpenPhase {
    phase: Phase,
    council: Arc<Council>,
    canvass: CanvassId,
    asked: Nanos,
}

/// A write that is stored here, so that it may take effect whatever the seats say.
#[derive(Clone, Copy)]
struct Draft {
    uuid: Uid,
    /// The version that met the condition.
    replaces: Option<Uid>,
    created: bool,
}

/// One conditional write.
struct Round {
    ticket: Ticket,
    request: WriteRequest,
    deadline: Nanos,
    open: Option<OpenPhase>,
    retries: u64,
    not_before: Nanos,
    /// The latest time that a seat has found too early.
    too_early: Time,
    draft: Option<Draft>,
}

/// What one step of a round has come to.
enum Step {
    Waits,
    GoesOn,
    Ends(WriteOutcome),
}

/// The conditional writes under way. Those of one key take turns, or they would undo each other.
#[derive(Default)]
pub(crate) struct Rounds {
    by_key: BTreeMap<Arc<str>, VecDeque<Round>>,
    begun: Ticket,
}

impl Rounds {
    pub(crate) fn begin(&mut self, now: Nanos, request: WriteRequest) -> Ticket {
        self.begun += 1;
        self.by_key.entry(request.key.clone()).or_default().push_back(Round {
            ticket: self.begun,
            request,
            deadline: now + ROUND_TIMEOUT,
            open: None,
            retries: 0,
            not_before: 0,
            too_early: Time::default(),
            draft: None,
        });
        self.begun
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }
}

impl Round {
    fn fail(&self, why: &str) -> Step {
        Step::Ends(WriteOutcome::Failed(match self.draft {
            None => StoreError::Unavailable(format!("not written: {why}")),
            Some(_) => StoreError::OutcomeUnknown(format!("outcome unknown: {why}")),
        }))
    }
}

/// The newest version of a key that this node and the seats that have promised know of.
fn newest(promises: &Canvass, held: Option<&Version>) -> Option<Version> {
    let mut held = held;
    let mut theirs = Vec::new();
    for answer in promises.answers() {
        if let Answer::Promised { version, is_deleted } = answer {
            theirs.extend(version);
            held = held.filter(|_| !is_deleted);
        }
    }
    theirs.into_iter().chain(held).max_by_key(|version| version.order()).cloned()
}

impl Consensus {
    pub(crate) fn advance_rounds(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
    ) -> io::Result<()> {
        let mut by_key = std::mem::take(&mut self.rounds.by_key);
        for queue in by_key.values_mut() {
            while let Some(round) = queue.front_mut() {
                match self.step(copy, context, round)? {
                    Step::Waits => break,
                    Step::GoesOn => {}
                    Step::Ends(outcome) => {
                        copy.out.push(ReplicaOutput::WriteEnded(round.ticket, outcome));
                        queue.pop_front();
                    }
                }
            }
        }
        by_key.retain(|_, queue| !queue.is_empty());
        self.rounds.by_key = by_key;
        Ok(())
    }

    fn step(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        round: &mut Round,
    ) -> io::Result<Step> {
        let (view, now) = (context.view, context.now.mono);
        let Some(open) = round.open.take() else {
            let council = &copy.state.acceptor.council;
            return if view.retired {
                Ok(round.fail("this node has been retired"))
            } else if now >= round.deadline || !council.may_have_quorum(view) {
                Ok(round.fail(&council.why_stuck(view)))
            } else if now < round.not_before {
                Ok(Step::Waits)
            } else {
                self.prepare(copy, context, round)
            };
        };
        let canvass = self.canvasses.get(open.canvass);
        let needed = majority(open.council.seats.len());
        let yes = canvass.supporters().len();
        let may_come = canvass.awaited.iter().filter(|&&uid| view.is_live(uid)).count();
        let is_overdue = now >= round.deadline
            || (canvass.answers.len() > yes && now >= open.asked + AFTER_REFUSAL);
        if yes < needed && yes + may_come >= needed && !is_overdue {
            round.open = Some(open);
            return Ok(Step::Waits);
        }
        let canvass = self.canvasses.close(open.canvass);
        match open.phase {
            // The promises of one council are worth nothing in the next.
            Phase::Prepare(time, held)
                if yes >= needed && open.council.id == copy.state.acceptor.council.id =>
            {
                self.judge(copy, context, round, time, held.as_ref(), &canvass)
            }
            Phase::Accept(update) if yes >= needed => {
                let created = round.draft.is_some_and(|draft| draft.created);
                let lease = copy.move_lease(context, &update, round.request.lease_to)?;
                let updates = [update].into_iter().chain(lease).collect();
                Ok(Step::Ends(WriteOutcome::Written(Written { created, updates })))
            }
            _ => Ok(self.retry(copy, now, round, &canvass)),
        }
    }

    fn retry(
        &mut self,
        copy: &mut LocalCopy,
        now: Nanos,
        round: &mut Round,
        refusals: &Canvass,
    ) -> Step {
        for answer in refusals.answers() {
            if let Answer::TooEarly(time) = answer {
                round.too_early = round.too_early.max(*time);
            }
        }
        // The first retry is at once: usually only this node's clock or copy was behind.
        round.not_before = now + round.retries.min(1) + copy.rng.below(1 + BACKOFF * round.retries);
        round.retries += 1;
        Step::GoesOn
    }

    fn ask_seats(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        round: &mut Round,
        question: Question,
        phase: Phase,
    ) -> io::Result<Step> {
        let council = copy.state.acceptor.council.clone();
        let canvass = self.canvass(copy, context, council.seats(), question)?;
        round.open = Some(OpenPhase { phase, council, canvass, asked: context.now.mono });
        Ok(Step::GoesOn)
    }

    fn prepare(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        round: &mut Round,
    ) -> io::Result<Step> {
        let key = round.request.key.clone();
        let held = rows::current(context.disk, false, &key)?;
        let seen = copy.latest_seen(context, &round.request)?;
        let time = Time::after(
            seen.max(round.too_early).max(self.latest_promisable(copy, &key)),
            context.now.wall_ms,
        );
        let question = Question::Prepare { key, time, holds: held.as_ref().map(|it| it.dot) };
        self.ask_seats(copy, context, round, question, Phase::Prepare(time, held))
    }

    /// With a majority's promises for `time` in hand.
    fn judge(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        round: &mut Round,
        time: Time,
        held_before: Option<&Version>,
        promises: &Canvass,
    ) -> io::Result<Step> {
        let key = round.request.key.clone();
        let current = newest(promises, held_before);
        // A plain write may have come meanwhile, and the new version must outrank all that has.
        let is_news = |held: Version| {
            Some(&held) != held_before
                && current.as_ref().is_none_or(|it| held.order() > it.order())
        };
        if rows::current(context.disk, false, &key)?.is_some_and(is_news)
            || time <= copy.latest_seen(context, &round.request)?
        {
            return Ok(self.retry(copy, context.now.mono, round, promises));
        }
        let current_uuid = current.as_ref().map(|version| version.uuid);
        let created = current.as_ref().is_none_or(|version| version.value().is_none());
        // A key that has had a draft and now has no version was deleted, and its tombstone collected.
        let is_still_due = |draft: &Draft| {
            current_uuid.is_some_and(|uuid| uuid == draft.uuid || Some(uuid) == draft.replaces)
        };
        let draft = match round.draft {
            Some(draft) if is_still_due(&draft) => draft,
            // That write may have been built on the draft, or in its stead.
            Some(_) => return Ok(round.fail("another write of the key has overtaken it")),
            None if !round.request.condition.iter().all(|it| it.holds_for(current.as_ref())) => {
                let current = current.map(|version| Update { key, version });
                // The client's next read here then has what it was judged by.
                copy.adopt(context, current.as_slice())?;
                return Ok(Step::Ends(WriteOutcome::ConditionFailed(current)));
            }
            None if created && round.request.value.is_none() => {
                return Ok(Step::Ends(WriteOutcome::NotFound));
            }
            None => {
                let uuid = Uid::drawn(&mut copy.rng).v4();
                *round.draft.insert(Draft { uuid, replaces: current_uuid, created })
            }
        };
        let version = Version::new(context.view, time, draft.uuid, round.request.content());
        let seats = copy.state.acceptor.council.clone();
        let told = seats.seats().filter(|&uid| context.view.is_live(uid));
        let update = copy.append_quietly(context, &key, version)?;
        copy.rumours.spread(&update, &told.chain([context.view.me]).collect::<Vec<_>>());
        self.ask_seats(
            copy,
            context,
            round,
            Question::Accept(update.clone()),
            Phase::Accept(update),
        )
    }
}
