//! The watcher's end of a tether: tells the membership when one opens and closes.

use super::gossiper::MembershipHandle;
use super::net::transport::{CallError, Transport};
use super::reporter::Reporter;
use crate::cluster::protocol::membership::{TetherEvent, TetherOwner};
use crate::cluster::protocol::note::Note;
use crate::wire::client::Address;
use std::sync::Arc;
use std::time::Duration;

const SELF_CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Where other members' tethers end. It runs on their connections' threads.
pub(crate) struct TetherPost {
    pub membership: MembershipHandle,
    pub transport: Arc<Transport>,
    pub reporter: Reporter,
    /// The one that this member advertises.
    pub address: Address,
}

/// Counts a tether as open until it is dropped.
pub(crate) struct OpenTether<'a> {
    post: &'a TetherPost,
    owner: TetherOwner,
}

impl TetherPost {
    pub(crate) fn attach(&self, owner: TetherOwner) -> OpenTether<'_> {
        self.membership.queue_tether_event(owner, TetherEvent::Opened);
        OpenTether { post: self, owner }
    }

    /// A proxy in front of this member takes the tethers along when it stops. If it also stands in
    /// front of their owners, they would all look crashed.
    fn why_closed(&self) -> TetherEvent {
        if !self.membership.view().is_running() {
            return TetherEvent::Cut;
        }
        let envelope = self.membership.view_reader().envelope(None, None);
        match self.transport.call(&self.address, &envelope, SELF_CALL_TIMEOUT) {
            Err(CallError::NotSent(why) | CallError::NoAnswer(why)) => {
                let text = format!(
                    "this node cannot call itself at {} ({why}); until it can, it may find a crash \
                     only by the timeout",
                    self.address
                );
                self.reporter.note(Note::warning("own_address_unreachable", text));
                TetherEvent::Cut
            }
            Ok(_) | Err(CallError::Refused(_) | CallError::Untrusted(_)) => TetherEvent::Broke,
        }
    }
}

impl Drop for OpenTether<'_> {
    fn drop(&mut self) {
        self.post.membership.queue_tether_event(self.owner, self.post.why_closed());
    }
}
