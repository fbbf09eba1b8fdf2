//! The replica's outgoing calls. Each runs on a thread of its own, so a hung peer delays no commit.

use super::handle::StoreHandle;
use crate::cluster::protocol::envelope::{Envelope, PeerBody};
use crate::cluster::protocol::replication::ReplicaMessage;
use crate::cluster::runtime::net::transport::Transport;
use crate::cluster::runtime::view::ViewReader;
use crate::wire::client::Address;
use std::sync::Arc;
use std::time::Duration;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Sends the replica's messages, and tells it of each reply or of the lack of one.
#[derive(Clone)]
pub(crate) struct ReplicaCalls {
    store: StoreHandle,
    view: ViewReader,
    transport: Arc<Transport>,
}

impl ReplicaCalls {
    pub(crate) fn new(store: StoreHandle, view: ViewReader, transport: Arc<Transport>) -> Self {
        Self { store, view, transport }
    }

    pub(crate) fn send(&self, address: Address, message: ReplicaMessage) {
        let calls = self.clone();
        self.transport.spawn_peer_call(address, move |address| calls.exchange(address, message));
    }

    fn exchange(&self, address: &Address, message: ReplicaMessage) {
        let call = message.call();
        let envelope = self.view.envelope(None, PeerBody::Data(message));
        match self.transport.call(address, &envelope, CALL_TIMEOUT) {
            Ok(Envelope { from, body: Some(PeerBody::Data(reply)), .. })
                if from.cluster == self.view.latest().cluster =>
            {
                self.store.receive(from.uid, reply);
            }
            _ => {
                let _ = self.store.commit(0, move |replica, context| {
                    replica.unanswered(context.now.mono, call);
                    Ok(())
                });
            }
        }
    }
}
