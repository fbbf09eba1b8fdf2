//! Putting one question to several members, and collecting their answers.

use super::consensus::Consensus;
use super::copy::LocalCopy;
use super::council::{CouncilId, Run};
use super::questions::{Answer, Answers, Question, Questions};
use super::{CALL_TIMEOUT, MESSAGE_BYTES, ReplicaContext, ReplicaMessage, ReplicaOutput};
use crate::counter::MAX_COUNT;
use crate::uid::Uid;
use kvnode_values::time::Nanos;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// Names a canvass for as long as it is open.
pub(super) type CanvassId = u64;

/// The answers to one question, so far.
#[derive(Default)]
pub(super) struct Canvass {
    pub awaited: BTreeSet<Uid>,
    pub answers: BTreeMap<Uid, (Run, Answer)>,
}

impl Canvass {
    pub(super) fn answers(&self) -> impl Iterator<Item = &Answer> {
        self.answers.values().map(|(_, answer)| answer)
    }

    /// Those who have said yes.
    pub(super) fn supporters(&self) -> BTreeMap<Uid, Run> {
        let is_yes = |answer: &Answer| {
            matches!(answer, Answer::Promised { .. } | Answer::Sealed(_) | Answer::Granted)
        };
        let supporters = self.answers.iter().filter(|(_, (_, answer))| is_yes(answer));
        supporters.map(|(&uid, &(run, _))| (uid, run)).collect()
    }
}

/// A batch of questions that a member has not answered yet.
struct OpenCall {
    member: Uid,
    canvasses: Vec<CanvassId>,
    deadline: Nanos,
}

/// The open canvasses. What one transaction asks of one member goes in one call.
#[derive(Default)]
pub(crate) struct Canvasses {
    opened: CanvassId,
    open: BTreeMap<CanvassId, Canvass>,
    unsent: BTreeMap<Uid, Vec<(CanvassId, CouncilId, Question)>>,
    calls: BTreeMap<u64, OpenCall>,
    /// The members that are known to have this node's council.
    pub(super) informed: BTreeSet<Uid>,
}

impl Canvasses {
    pub(super) fn get(&self, id: CanvassId) -> &Canvass {
        &self.open[&id]
    }

    pub(super) fn close(&mut self, id: CanvassId) -> Canvass {
        self.open.remove(&id).unwrap_or_default()
    }

    /// Has that member told of this node's council, even if there is nothing to ask.
    pub(super) fn inform(&mut self, member: Uid) {
        self.unsent.entry(member).or_default();
    }

    fn end_call(&mut self, call: OpenCall, run: Run, answers: Vec<Answer>) {
        let mut answers = answers.into_iter();
        for id in call.canvasses {
            let answer = answers.next().unwrap_or(Answer::Unable);
            if let Some(canvass) = self.open.get_mut(&id) {
                canvass.awaited.remove(&call.member);
                canvass.answers.insert(call.member, (run, answer));
            }
        }
    }

    pub(crate) fn abandon(&mut self, call: u64) {
        if let Some(call) = self.calls.remove(&call) {
            self.end_call(call, Run::default(), Vec::new());
        }
    }
}

impl Consensus {
    /// Asks those of `members` that are live. This node answers at once, if it is among them.
    pub(super) fn canvass(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
        members: impl IntoIterator<Item = Uid>,
        question: Question,
    ) -> io::Result<CanvassId> {
        let council = copy.state.acceptor.council.id;
        self.canvasses.opened += 1;
        let id = self.canvasses.opened;
        let mut canvass = Canvass::default();
        for member in members {
            if member == context.view.me {
                let answer = self.answer(copy, context, council, &question)?;
                canvass.answers.insert(member, (self.acceptor.run, answer));
            } else if context.view.is_live(member) {
                canvass.awaited.insert(member);
                let unsent = self.canvasses.unsent.entry(member).or_default();
                unsent.push((id, council, question.clone()));
            }
        }
        self.canvasses.open.insert(id, canvass);
        Ok(id)
    }

    pub(crate) fn send_questions(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let now = context.now.mono;
        self.canvasses.calls.retain(|_, call| now < call.deadline);
        for (member, unsent) in std::mem::take(&mut self.canvasses.unsent) {
            let Some(peer) = context.view.peer(member) else { continue };
            let is_informed = self.canvasses.informed.contains(&member);
            let mut unsent = unsent.into_iter().peekable();
            loop {
                let mut bytes = 0;
                let mut fits = |(_, _, question): &(_, _, Question)| {
                    let is_first = bytes == 0;
                    bytes += question.bytes();
                    is_first || bytes <= MESSAGE_BYTES
                };
                let (canvasses, questions) = std::iter::from_fn(|| unsent.next_if(&mut fits))
                    .map(|(id, council, question)| (id, (council, question)))
                    .unzip();
                let council = (!is_informed).then(|| copy.state.acceptor.council.clone());
                let call = copy.rng.below(MAX_COUNT);
                let deadline = now + CALL_TIMEOUT;
                self.canvasses.calls.insert(call, OpenCall { member, canvasses, deadline });
                let questions = Questions { council, questions };
                let message = ReplicaMessage::Questions { call, questions };
                copy.out.push(ReplicaOutput::Send(peer.address.clone(), message));
                if unsent.peek().is_none() {
                    break;
                }
            }
        }
    }

    pub(crate) fn take_answers(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        from: Uid,
        call: u64,
        Answers { run, council, answers }: Answers,
    ) {
        let Some(call) = self.canvasses.calls.remove(&call) else { return };
        // Another node may have taken its address.
        let answers = if call.member == from { answers } else { Vec::new() };
        self.canvasses.end_call(call, run, answers);
        match council {
            Some(theirs) => {
                self.canvasses.informed.remove(&from);
                self.learn_council(copy, context.view, &theirs);
            }
            None => _ = self.canvasses.informed.insert(from),
        }
    }
}
