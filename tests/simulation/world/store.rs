//! The replicas' transactions, and clients' writes.

use super::World;
use crate::node::place_of;
use kvnode::internal::cluster::protocol::envelope::PeerBody;
use kvnode::internal::cluster::protocol::replication::{
    self, Replica, ReplicaContext, Time, WriteOutcome, WriteRequest,
};
use std::io;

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
        let ready = process.replica.state.ready;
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

    /// `None` if no answer came, so that the write may or may not have been made.
    pub(crate) fn submit(&mut self, place: usize, request: WriteRequest) -> Option<WriteOutcome> {
        let seen: Time = self.history.latest_seen(self.nodes[place].uid(), &request.key);
        let mut outcome = self
            .is_running(place)
            .then(|| self.transact(place, |replica, context| replica.write(context, request)))
            .flatten();
        if let Some(WriteOutcome::Forward(holder, request)) = outcome.clone() {
            let at = self
                .nodes
                .iter()
                .position(|node| node.uid() == holder)
                .filter(|&at| self.is_running(at) && self.passes(place, at));
            outcome = at.and_then(|at| {
                self.transact(at, |replica, context| replica.write(context, request))
                    .filter(|_| self.passes(at, place))
            });
        }
        if let Some(WriteOutcome::ConditionFailed(Some(sent)) | WriteOutcome::LeaseMoved(sent)) =
            &outcome
        {
            self.transact(place, |replica, context| {
                replica.adopt(context, std::slice::from_ref(sent))
            });
        }
        let Some(WriteOutcome::Written(written)) = &outcome else { return outcome };
        assert!(
            written.updates[0].version.time > seen,
            "{:?} loses to {seen:?}, which its node had seen",
            written.updates[0]
        );
        self.transact(place, |replica, context| replica.adopt(context, &written.updates));
        self.history.acknowledged += 1;
        outcome
    }
}
