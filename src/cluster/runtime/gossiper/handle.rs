//! How other threads reach the membership.

use super::watchers::WatcherVerdict;
use crate::base::thread::lock;
use crate::cluster::protocol::membership::{
    MemberInfo, Membership, MembershipMessage, SenderId, View,
};
use crate::cluster::runtime::view::ViewReader;
use crate::os::clock::Stamp;
use crate::wire::client::Address;
use crossbeam_channel::{Receiver, Sender, bounded};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

const QUEUED_JOBS: usize = 4096;
const QUEUED_CHANGES: usize = 8192;

/// Wakes a caller once the view is published. Its argument says whether urgent state is on disk.
type GossipReply = Box<dyn FnOnce(bool)>;
/// A caller's work on the membership.
type GossipWork = Box<dyn FnOnce(&mut Membership, Stamp) -> GossipReply + Send>;

/// One item in the gossiper's queue.
pub(super) enum GossipJob {
    Work(GossipWork),
    Verdict(WatcherVerdict),
}

/// What a caller's work returned.
struct Completed<T> {
    result: T,
    /// Whether everything that had to be saved first is on disk.
    saved: bool,
}

/// What the gossiper and its handles share, beside the view.
#[derive(Default)]
struct GossipShared {
    subscribers: Mutex<Vec<mpsc::SyncSender<MemberInfo>>>,
    failure: Mutex<Option<String>>,
    stopping: AtomicBool,
}

/// A handle on the gossiper. Only `ask` and `receive` wait for it.
#[derive(Clone)]
pub(crate) struct MembershipHandle {
    jobs: Sender<GossipJob>,
    view: ViewReader,
    shared: Arc<GossipShared>,
}

impl MembershipHandle {
    /// A handle, and the queue that it feeds.
    pub(super) fn new(view: ViewReader) -> (Self, Receiver<GossipJob>) {
        let (jobs, queue) = bounded(QUEUED_JOBS);
        (Self { jobs, view, shared: Arc::default() }, queue)
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.view.latest()
    }

    /// For a part that reads the view and may change nothing.
    pub(crate) fn view_reader(&self) -> ViewReader {
        self.view.clone()
    }

    /// Runs `work` on the gossiper's thread, and returns once the view shows its effects. `None`
    /// if the node is stopping or the queue is full.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> T + Send + 'static,
    ) -> Option<T> {
        self.run(work).map(|completed| completed.result)
    }

    /// Gives the membership a peer's message, and returns its reply.
    pub(crate) fn receive(
        &self,
        from: SenderId,
        via: Option<Address>,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        let Completed { result: reply, saved } =
            self.run(move |membership, now| membership.receive(now, from, via.as_ref(), message))?;
        reply.filter(|reply| saved || !reply.needs_saved_state())
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> T + Send + 'static,
    ) -> Option<Completed<T>> {
        let (sender, completed) = bounded(1);
        let work: GossipWork = Box::new(move |membership, now| {
            let result = work(membership, now);
            Box::new(move |saved| drop(sender.send(Completed { result, saved })))
        });
        self.jobs.try_send(GossipJob::Work(work)).ok()?;
        completed.recv().ok()
    }

    /// Delivers another member whenever it is first seen or its status changes.
    pub(crate) fn subscribe(&self) -> mpsc::Receiver<MemberInfo> {
        let (sender, changes) = mpsc::sync_channel(QUEUED_CHANGES);
        lock(&self.shared.subscribers).push(sender);
        changes
    }

    pub(crate) fn close_subscriptions(&self) {
        lock(&self.shared.subscribers).clear();
    }

    /// Why the member has stopped itself, if that is a failure.
    pub(crate) fn failure(&self) -> Option<String> {
        lock(&self.shared.failure).clone()
    }

    /// Ends the gossiper's thread within a tick.
    pub(crate) fn stop(&self) {
        self.shared.stopping.store(true, SeqCst);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.shared.stopping.load(SeqCst)
    }

    /// Waits for room in the queue, so that no verdict is lost.
    pub(super) fn queue_verdict(&self, verdict: WatcherVerdict) {
        let _ = self.jobs.send(GossipJob::Verdict(verdict));
    }

    /// A subscriber that has fallen too far behind is cut off, which it can see.
    pub(super) fn notify_subscribers(&self, member: &MemberInfo) {
        lock(&self.shared.subscribers)
            .retain(|subscriber| subscriber.try_send(member.clone()).is_ok());
    }

    pub(super) fn set_failure(&self, failure: Option<String>) {
        *lock(&self.shared.failure) = failure;
    }
}
