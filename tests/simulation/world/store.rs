//! The replicas' transactions, and clients' writes.

use super::World;
use crate::node::place_of;
use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::Denied;
use kvnode_protocol::replication::{
    self, Replica, ReplicaContext, Time, WriteOutcome, WriteRequest,
};
use kvnode_support::os::clock::MS;
use std::collections::BTreeMap;
use std::io;

/// A replica's ticket, with the serial of its process.
type ProcessTicket = (u64, u64);

/// What has ended in a later transaction than it began, and has not been asked for yet.
#[derive(Default)]
pub(super) struct Outcomes {
    writes: BTreeMap<ProcessTicket, WriteOutcome>,
    catch_ups: BTreeMap<ProcessTicket, Result<(), StoreError>>,
}

/// A client's write that some node is making.
#[derive(Clone)]
pub(crate) struct OpenWrite {
    asked: usize,
    maker: usize,
    ticket: ProcessTicket,
    /// The latest time that the client's node had seen.
    seen: Time,
}

/// A client's write.
#[derive(Clone)]
pub(crate) enum Submitted {
    /// `None` if no answer came, so that the write may or may not have been made.
    Ended(Option<WriteOutcome>),
    Pending(OpenWrite),
}

impl World {
    /// `None` if the node crashed before it could answer.
    pub(crate) fn transact<T>(
        &mut self,
        place: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T>,
    ) -> Option<T> {
        self.nodes[place].process.as_ref()?;
        let now = self.stamp(place);
        let view = self.view(place);
        let node = &mut self.nodes[place];
        let process = node.process.as_mut()?;
        let serial = process.serial;
        let ready = process.replica.state().ready;
        let context = &mut ReplicaContext { now, view: &view, disk: &mut node.disk };
        let result = work(&mut process.replica, context).unwrap();
        let outputs = process.replica.finish(context).unwrap();
        let crash = process.crash.filter(|_| node.disk.is_dirty());
        if crash == Some(false) {
            node.disk.roll_back();
            self.kill(place);
            return None;
        }
        node.disk.commit();
        if crash.is_some() {
            self.kill(place);
        }
        for output in outputs {
            match output {
                replication::ReplicaOutput::Send(address, message) => {
                    self.send(place, place_of(&address), PeerBody::Data(message), None)
                }
                replication::ReplicaOutput::Changed(update) => {
                    self.history.held(view.me, &update, ready)
                }
                replication::ReplicaOutput::Note(note)
                    if !matches!(note.event, "sync_started" | "sync_finished") =>
                {
                    self.notes.push((place, note.event))
                }
                replication::ReplicaOutput::Note(_) => {}
                _ if crash.is_some() => {}
                replication::ReplicaOutput::WriteEnded(ticket, outcome) => {
                    self.outcomes.writes.insert((serial, ticket), outcome);
                }
                replication::ReplicaOutput::CaughtUp(ticket, outcome) => {
                    self.outcomes.catch_ups.insert((serial, ticket), outcome);
                }
            }
        }
        crash.is_none().then_some(result)
    }

    /// A client's write. True if it was acknowledged.
    pub(crate) fn write(
        &mut self,
        place: usize,
        key: &str,
        value: Option<String>,
        lease_to: Option<usize>,
    ) -> bool {
        let lease_to = lease_to.map(|holder| self.nodes[holder].uid());
        let request = WriteRequest { lease_to, ..WriteRequest::plain(key, value.as_deref()) };
        matches!(self.submit(place, request), Some(WriteOutcome::Written(_)))
    }

    /// Runs the world until the write has ended.
    pub(crate) fn submit(&mut self, place: usize, request: WriteRequest) -> Option<WriteOutcome> {
        let mut submitted = self.begin_write(place, request);
        loop {
            match self.poll_write(submitted) {
                Submitted::Ended(outcome) => return outcome,
                pending => submitted = pending,
            }
            self.run(MS);
        }
    }

    fn serial_of(&self, place: usize) -> Option<u64> {
        self.nodes[place].process.as_ref().map(|process| process.serial)
    }

    pub(crate) fn begin_write(&mut self, asked: usize, request: WriteRequest) -> Submitted {
        if !self.is_running(asked) {
            return Submitted::Ended(Some(WriteOutcome::Stopping));
        }
        let seen = self.history.latest_seen(self.nodes[asked].uid(), &request.key);
        let mut maker = asked;
        let mut outcome = self.transact(asked, |replica, context| replica.write(context, request));
        if let Some(WriteOutcome::Forward(other, request)) = outcome {
            let at = self.nodes.iter().position(|node| node.uid() == other);
            maker = match at.filter(|&at| self.is_running(at) && self.passes(asked, at)) {
                Some(at) => at,
                None if request.may_be_made_anywhere() => asked,
                None => return Submitted::Ended(Some(WriteOutcome::Stopping)),
            };
            outcome = self.transact(maker, |replica, context| replica.write(context, request));
        }
        let serial = self.serial_of(maker).unwrap_or_default();
        match outcome {
            Some(WriteOutcome::Pending(ticket)) => {
                Submitted::Pending(OpenWrite { asked, maker, ticket: (serial, ticket), seen })
            }
            _ => self.answer_client(OpenWrite { asked, maker, ticket: (serial, 0), seen }, outcome),
        }
    }

    pub(crate) fn poll_write(&mut self, submitted: Submitted) -> Submitted {
        let Submitted::Pending(open) = submitted else { return submitted };
        match self.outcomes.writes.remove(&open.ticket) {
            None if self.serial_of(open.maker) == Some(open.ticket.0) => Submitted::Pending(open),
            outcome => self.answer_client(open, outcome),
        }
    }

    fn answer_client(&mut self, open: OpenWrite, outcome: Option<WriteOutcome>) -> Submitted {
        let OpenWrite { asked, maker, seen, .. } = open;
        let outcome = outcome.filter(|_| maker == asked || self.passes(maker, asked));
        let sent = match &outcome {
            Some(WriteOutcome::ConditionFailed(Some(sent)) | WriteOutcome::LeaseMoved(sent)) => {
                std::slice::from_ref(sent)
            }
            Some(WriteOutcome::Written(written)) => {
                let first = &written.updates[0];
                assert!(first.version.time > seen, "{first:?} loses to {seen:?}, which was seen");
                self.history.acknowledged += 1;
                &written.updates
            }
            _ => &[],
        };
        // The process that was asked may have given way to another.
        if !sent.is_empty() && self.nodes[asked].state().ready {
            self.transact(asked, |replica, context| replica.adopt(context, sent));
        }
        Submitted::Ended(outcome)
    }

    /// Runs the world until the node's catch-up has ended.
    pub(crate) fn catch_up(&mut self, place: usize) -> Result<(), StoreError> {
        let ticket = self.transact(place, |replica, _| Ok(replica.catch_up())).unwrap();
        loop {
            let ticket = (self.serial_of(place).unwrap(), ticket);
            if let Some(outcome) = self.outcomes.catch_ups.remove(&ticket) {
                return outcome;
            }
            self.run(MS);
        }
    }

    /// As an operator does it, at that place.
    pub(crate) fn retire(&mut self, place: usize, name: &str, force: bool) -> Result<(), Denied> {
        let rule = self.nodes[place].process.as_ref().unwrap().replica.retirement_rule();
        self.with_membership(place, |membership, now| {
            membership.retire(now, name, force, |view, members| rule.can_spare(view, members))
        })
    }
}
