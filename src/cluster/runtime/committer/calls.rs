//! The replica's outgoing calls. Each runs on a thread of its own, so a hung peer delays no commit.

use super::handle::StoreHandle;
use crate::runtime::net::transport::Transport;
use crate::runtime::view::ViewReader;
use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::replication::{Replica, ReplicaMessage};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_values::address::Address;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// How long a call may go without progress.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the replica hears that a call is still open: well within its own timeout.
const REMINDER_INTERVAL: Nanos = SECOND;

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
        let mut reminder = Reminder { call, last: clock::now(), queued: Arc::default() };
        let waiting = &mut || self.remind(address, &mut reminder);
        if let Ok(answer) = self.transport.timed_call(address, &envelope, CALL_TIMEOUT, waiting)
            && answer.content.from.cluster == self.view.latest().cluster
            && let Some(PeerBody::Data(reply)) = answer.content.body
        {
            let from = answer.content.from.uid;
            self.take_reply(from, reply, move |replica| {
                replica.measured(from, answer.sent, answer.received);
            });
        } else {
            let _ = self.store.commit(0, move |replica, context| {
                replica.unanswered(context.now.mono, call);
                Ok(())
            });
        }
    }

    /// The deletes in a page, or in those behind it, may be what makes room on a full disk.
    fn take_reply(
        &self,
        from: Uid,
        reply: ReplicaMessage,
        measure_link: impl Fn(&mut Replica) + Copy + Send + 'static,
    ) {
        if self.store.disk_status().is_short {
            // One transaction for all could need more space than is left.
            for delete in reply.single_deletes() {
                if self.store.receive(from, delete).is_none() {
                    break;
                }
            }
        }
        let commit = |reply: ReplicaMessage| {
            self.store.commit(reply.bytes(), move |replica, context| {
                measure_link(replica);
                replica.receive(context, from, reply)
            })
        };
        if matches!(commit(reply.clone()), Err(StoreError::DiskFull)) {
            reply.only_deletes().map(commit);
        }
    }

    /// On another thread, because a commit waits for the disk and the call must go on meanwhile.
    fn remind(&self, address: &Address, reminder: &mut Reminder) {
        let now = clock::now();
        if now < reminder.last + REMINDER_INTERVAL || reminder.queued.swap(true, Relaxed) {
            return;
        }
        reminder.last = now;
        let call = reminder.call;
        let queued = reminder.queued.clone();
        let store = self.store.clone();
        let started = self.transport.threads.spawn(address.clone(), move |_| {
            let _ = store.commit(0, move |replica, context| {
                replica.still_open(context.now.mono, call);
                Ok(())
            });
            queued.store(false, Relaxed);
        });
        if !started {
            reminder.queued.store(false, Relaxed);
        }
    }
}

/// When the replica was last told that a call is still open.
struct Reminder {
    call: u64,
    last: Nanos,
    /// One at a time, so that a hung disk does not collect threads.
    queued: Arc<AtomicBool>,
}
