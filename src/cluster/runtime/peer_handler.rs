//! Takes each envelope that a peer sends to the thread that it is for.

use super::committer::StoreHandle;
use super::gossiper::MembershipHandle;
use super::view::ViewReader;
use super::writer::StoreWriter;
use kvnode_protocol::envelope::{Envelope, PeerBody};
use kvnode_protocol::error::StoreError;

/// Answers peers that have shown the cluster token. It runs on their connections' threads.
pub(crate) struct PeerHandler {
    view: ViewReader,
    membership: MembershipHandle,
    store: StoreHandle,
    writer: StoreWriter,
}

impl PeerHandler {
    pub(crate) fn new(
        membership: MembershipHandle,
        store: StoreHandle,
        writer: StoreWriter,
    ) -> Self {
        Self { view: membership.view_reader(), membership, store, writer }
    }

    /// Every envelope is answered, with an empty one if there is nothing to say.
    pub(crate) fn answer(&self, envelope: Envelope) -> Envelope {
        let reply = self.deliver(envelope);
        self.view.envelope(None, reply)
    }

    fn deliver(&self, Envelope { from, to, body }: Envelope) -> Option<PeerBody> {
        let view = self.view.latest();
        let for_us = from.is_fellow_of(&view.sender()) && to.is_none_or(|to| to == view.me);
        match body? {
            PeerBody::Membership(message) => {
                self.membership.receive(from, None, message).map(PeerBody::Membership)
            }
            PeerBody::Data(message) if for_us => {
                self.store.receive(from.uid, message).map(PeerBody::Data)
            }
            PeerBody::Write(_) if for_us && view.is_retired(from.uid) => {
                Some(PeerBody::Refusal(StoreError::Forbidden("this node has been retired".into())))
            }
            PeerBody::Write(request) if for_us && request.forwarded.is_some() => {
                let outcome = self.writer.write_here(request);
                Some(outcome.map_or_else(PeerBody::Refusal, PeerBody::WriteOutcome))
            }
            _ => None,
        }
    }
}
