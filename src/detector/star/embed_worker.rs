//! A worker, for programs that embed it.

use super::table::check_id;
use super::worker::{RunningWorker, WorkerParts};
use crate::detect::Settings;
use crate::pair::{PeerEvent, QUEUED_EVENTS};
use crate::secure::Security;
use crate::sinks::Sinks;
use crate::wire::link::Caller;
use kvnode_support::queue::notifier::Notifier;
use kvnode_values::address::Address;
use kvnode_values::tags::Tags;
use std::{fmt, io};

/// Sends heartbeats to a [`FailureDetector`](super::FailureDetector) that listens, or to
/// `kvnode --role leader`, and watches it in turn. Dropping it says goodbye, so that no failure is
/// reported, except in a panic.
///
/// ```
/// use kvnode::{FailureDetector, Settings, Tags, Worker};
/// use std::time::Duration;
///
/// let settings = Settings::new(Duration::from_millis(50), Duration::from_secs(5));
/// let detector = FailureDetector::new(settings, |failure| println!("{failure:?}"))?;
/// let leader = detector.listen("127.0.0.1:0")?.to_string();
/// detector.start()?;
///
/// let tags = Tags::new([("queue", "video")])?;
/// let worker = Worker::start("w1", &leader, tags, settings, |_| ())?;
/// while detector.worker_count() == 0 {
///     std::thread::sleep(Duration::from_millis(10));
/// }
/// assert_eq!(detector.workers()[0].tags.get("queue"), Some("video"));
/// worker.leave()?;
/// assert!(detector.workers().is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Worker(RunningWorker);

impl Worker {
    /// Starts pinging `leader` (`host:port`), which need not be up yet. `on_event` hears of the
    /// leader's death and return, and of this worker's dismissal, on a thread of its own. A leader that refuses the pings, as when
    /// its table is full, counts as dead.
    pub fn start(
        id: &str,
        leader: &str,
        tags: Tags,
        settings: Settings,
        on_event: impl FnMut(PeerEvent) + Send + 'static,
    ) -> io::Result<Self> {
        Self::start_with(id, leader, tags, settings, Security::default(), on_event)
    }

    /// The same with the cluster token, TLS or both.
    pub fn start_with(
        id: &str,
        leader: &str,
        tags: Tags,
        settings: Settings,
        security: Security,
        on_event: impl FnMut(PeerEvent) + Send + 'static,
    ) -> io::Result<Self> {
        let caller = Caller::worker(security)?;
        check_id(id).map_err(|refused| io::Error::new(io::ErrorKind::InvalidInput, refused))?;
        let address = Address::from_argument(leader)?;
        let sinks =
            Sinks::without_log(Notifier::start(QUEUED_EVENTS, settings.delivery(), on_event)?);
        let parts =
            WorkerParts { id, tags, leader_id: leader, leader: address, caller, settings, sinks };
        RunningWorker::start(parts).map(Self)
    }

    /// Reads its files of tokens and certificates again. If any is bad, it keeps all that it had.
    pub fn reload(&self) -> io::Result<()> {
        self.0.reload().map(drop)
    }

    /// Replaces its tags. The leader has them with the next heartbeat.
    pub fn set_tags(&self, tags: Tags) {
        self.0.set_tags(tags);
    }

    /// Whether the leader is declared dead at this moment.
    pub fn is_leader_dead(&self) -> bool {
        self.0.detector().is_dead()
    }

    /// Like dropping it, but tells whether the leader took the goodbye. If it did not, it will
    /// report a failure.
    pub fn leave(mut self) -> io::Result<()> {
        self.0.leave()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // A worker that panics has lost its tasks, which is what a failure reports.
        if !std::thread::panicking() {
            let _ = self.0.leave();
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Worker");
        shown.field("leader_dead", &self.is_leader_dead()).finish_non_exhaustive()
    }
}
