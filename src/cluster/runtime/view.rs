//! The latest view of the cluster, which the gossiper publishes and any thread may read.

use kvnode_protocol::envelope::{Envelope, PeerBody};
use kvnode_protocol::membership::View;
use kvnode_protocol::uid::Uid;
use kvnode_support::thread::lock;
use std::sync::{Arc, Mutex};

/// The one writer of the view.
pub(crate) struct ViewPublisher(ViewReader);

impl ViewPublisher {
    pub(crate) fn new(view: View) -> Self {
        Self(ViewReader(Arc::new(Mutex::new(Arc::new(view)))))
    }

    pub(crate) fn publish(&self, view: View) {
        *lock(&self.0.0) = Arc::new(view);
    }

    pub(crate) fn reader(&self) -> ViewReader {
        self.0.clone()
    }
}

/// Reads the view without waiting for the gossiper to finish what it is doing.
#[derive(Clone)]
pub(crate) struct ViewReader(Arc<Mutex<Arc<View>>>);

impl ViewReader {
    pub(crate) fn latest(&self) -> Arc<View> {
        lock(&self.0).clone()
    }

    /// An envelope from this node, in the cluster that it is in now.
    pub(crate) fn envelope(&self, to: Option<Uid>, body: impl Into<Option<PeerBody>>) -> Envelope {
        Envelope { from: self.latest().sender(), to, body: body.into() }
    }
}
