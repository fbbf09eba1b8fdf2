//! The majority vote on two puts that collide exactly. Nothing waits for it: the total order has
//! already picked one, and a vote can only give its winner a rank, as an update like any other.

use super::copy::LocalCopy;
use super::message::ReplicaMessage;
use super::version::Version;
use super::{CALL_TIMEOUT, ReplicaContext, ReplicaOutput, rows};
use crate::counter::MAX_COUNT;
use crate::membership::Status;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::time::Nanos;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

const MAX_POLLS: usize = 16;

/// An open vote between two colliding versions of a key.
struct Poll {
    key: Arc<str>,
    candidates: [Version; 2],
    /// Each voter, and the uuid that it holds.
    ballots: BTreeMap<Uid, Uid>,
    closes: Nanos,
}

/// The open polls by their call number, at most `MAX_POLLS`.
#[derive(Default)]
pub(crate) struct Polls(BTreeMap<u64, Poll>);

impl Polls {
    pub(crate) fn expire(&mut self, now: Nanos) {
        self.0.retain(|_, poll| now < poll.closes);
    }
}

impl LocalCopy {
    /// The first candidate is the one that this node held, which is its own vote.
    pub(super) fn open_poll(
        &mut self,
        context: &ReplicaContext,
        key: &Arc<str>,
        candidates: [Version; 2],
    ) {
        if !self.state.ready || self.polls.0.len() >= MAX_POLLS {
            return;
        }
        let call = self.rng.below(MAX_COUNT);
        let ballots = [(context.view.me, candidates[0].uuid)].into();
        self.polls.0.insert(
            call,
            Poll { key: key.clone(), candidates, ballots, closes: context.now.mono + CALL_TIMEOUT },
        );
        let voters = context.view.peers.iter().filter(|peer| peer.status.is_live());
        self.out.extend(voters.map(|peer| {
            ReplicaOutput::Send(
                peer.address.clone(),
                ReplicaMessage::Poll { call, key: key.clone() },
            )
        }));
        self.out.push(ReplicaOutput::Note(Note::info(
            "conflict_detected",
            format!("two puts of {key} have the same time; asking for votes"),
        )));
    }

    pub(super) fn count_ballot(
        &mut self,
        context: &mut ReplicaContext,
        voter: Uid,
        call: u64,
        holds: Option<Uid>,
    ) -> io::Result<()> {
        let Some((poll, holds)) = self.polls.0.get_mut(&call).zip(holds) else { return Ok(()) };
        poll.ballots.insert(voter, holds);
        let votes = poll.ballots.values().filter(|&&uuid| uuid == holds).count();
        let members =
            1 + context.view.peers.iter().filter(|peer| peer.status != Status::Retired).count();
        let Some(winner) = poll
            .candidates
            .iter()
            .find(|candidate| candidate.uuid == holds && votes > members / 2)
            .cloned()
        else {
            return Ok(());
        };
        let key = poll.key.clone();
        self.polls.0.remove(&call);
        // Never over a later write or a delete, and never for a key that has been collected.
        let still_open =
            |held: Version| held.time == winner.time && held.value().is_some() && held.rank == 0;
        if rows::current(context.disk, false, &key)?.is_some_and(still_open) {
            let text =
                format!("{key}: {} wins with {votes} of {members} votes", winner.uuid.hyphenated());
            self.append(context, &key, Version { rank: votes as u32, ..winner })?;
            self.out.push(ReplicaOutput::Note(Note::info("conflict_resolved", text)));
        }
        Ok(())
    }
}
