//! How other threads reach the membership.

use super::watchers::WatcherVerdict;
use crate::runtime::events::MemberEvents;
use crate::runtime::view::ViewReader;
use crossbeam_channel::{Receiver, Sender, bounded};
use kvnode_protocol::membership::{
    MemberInfo, Membership, MembershipMessage, SenderId, TetherEvent, TetherOwner, View,
};
use kvnode_support::disk::wait::DiskWait;
use kvnode_support::os::clock::Stamp;
use kvnode_support::thread::lock;
use kvnode_values::address::Address;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

const QUEUED_JOBS: usize = 4096;
const QUEUED_CHANGES: usize = 8192;

/// Wakes a caller once the view is published.
pub(super) struct GossipReply {
    /// The caller will send a message that must not leave before urgent state is on disk.
    pub needs_saved_state: bool,
    /// Dropping it unrun tells the caller that there is no result.
    pub wake: Box<dyn FnOnce() + Send>,
}

/// A caller's work on the membership.
type GossipWork = Box<dyn FnOnce(&mut Membership, Stamp) -> GossipReply + Send>;

/// One item in the gossiper's queue.
pub(super) enum GossipJob {
    Work(GossipWork),
    Verdict(WatcherVerdict),
    Tether(TetherOwner, TetherEvent),
    /// A save has ended.
    Saved,
}

/// The watcher's end of a tether.
pub(crate) struct OpenTether<'a> {
    membership: &'a MembershipHandle,
    owner: TetherOwner,
    on_close: TetherEvent,
}

impl Drop for OpenTether<'_> {
    fn drop(&mut self) {
        self.membership.queue_tether_event(self.owner, self.on_close);
    }
}

/// What the gossiper and its handles share, beside the view.
#[derive(Default)]
struct GossipShared {
    subscribers: Mutex<Vec<mpsc::SyncSender<MemberInfo>>>,
    failure: Mutex<Option<String>>,
    disk_wait: DiskWait,
    stopping: AtomicBool,
}

/// A handle on the gossiper. Only `ask` and `receive` wait for its answer.
#[derive(Clone)]
pub(crate) struct MembershipHandle {
    jobs: Sender<GossipJob>,
    view: ViewReader,
    events: MemberEvents,
    shared: Arc<GossipShared>,
}

impl MembershipHandle {
    /// A handle, and the queue that it feeds.
    pub(super) fn new(view: ViewReader, events: MemberEvents) -> (Self, Receiver<GossipJob>) {
        let (jobs, queue) = bounded(QUEUED_JOBS);
        (Self { jobs, view, events, shared: Arc::default() }, queue)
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
        self.run(work, |_| false)
    }

    /// Like `ask`, and returns only once the effects are on disk. Also `None` if they cannot be saved.
    pub(crate) fn ask_and_save<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> T + Send + 'static,
    ) -> Option<T> {
        self.run(work, |_| true)
    }

    /// Gives the membership a peer's message, and returns its reply.
    pub(crate) fn receive(
        &self,
        from: SenderId,
        via: Option<Address>,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        self.run(
            move |membership, now| membership.receive(now, from, via.as_ref(), message),
            |reply| reply.as_ref().is_some_and(MembershipMessage::needs_saved_state),
        )?
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> T + Send + 'static,
        needs_saved_state: fn(&T) -> bool,
    ) -> Option<T> {
        let (sender, completed) = bounded(1);
        let work: GossipWork = Box::new(move |membership, now| {
            let result = work(membership, now);
            GossipReply {
                needs_saved_state: needs_saved_state(&result),
                wake: Box::new(move || drop(sender.send(result))),
            }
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

    pub(crate) fn events(&self) -> &MemberEvents {
        &self.events
    }

    pub(crate) fn close_subscriptions(&self) {
        self.events.close();
        lock(&self.shared.subscribers).clear();
    }

    /// Why the member has stopped itself, if that is a failure.
    pub(crate) fn failure(&self) -> Option<String> {
        lock(&self.shared.failure).clone()
    }

    /// That of the thread which saves `member.json`.
    pub(crate) fn disk_wait(&self) -> &DiskWait {
        &self.shared.disk_wait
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

    /// Counts a tether to this node as open, until the result is dropped.
    pub(crate) fn attach_tether(&self, owner: TetherOwner, is_direct: bool) -> OpenTether<'_> {
        self.queue_tether_event(owner, TetherEvent::Opened);
        let on_close = if is_direct { TetherEvent::Broke } else { TetherEvent::Cut };
        OpenTether { membership: self, owner, on_close }
    }

    /// Waits for room in the queue: the membership counts these.
    fn queue_tether_event(&self, owner: TetherOwner, event: TetherEvent) {
        let _ = self.jobs.send(GossipJob::Tether(owner, event));
    }

    /// If the queue is full, the gossiper is about to look anyway.
    pub(super) fn note_saved(&self) {
        let _ = self.jobs.try_send(GossipJob::Saved);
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
