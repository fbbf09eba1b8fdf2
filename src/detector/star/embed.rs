//! The leader, for programs that embed it.

use super::table::{DEFAULT_MAX_WORKERS, Refused};
use super::{Leader, LeaderService, leader_keyring};
use crate::detect::{Evidence, Settings, Verdict, VerdictKind};
use crate::secure::{Security, credentials::Keyring};
use crate::sinks::{Sinks, VerdictSink};
use crate::wire::{listener::Listener, message::WorkerPing};
use kvnode_support::os::clock;
use kvnode_support::queue::notifier::Notifier;
use kvnode_support::thread::lock;
use kvnode_values::tags::Tags;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

const QUEUED_FAILURES: usize = 1_000_000;
const MAX_CONNECTIONS: usize = 15_000;

/// A worker whose tasks are lost.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The id that it pinged with.
    pub worker_id: String,
    /// What happened to it.
    pub cause: Cause,
    /// Its tags; after a restart, those of the new process.
    pub tags: Tags,
}

/// A worker in a [`FailureDetector`]'s table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WorkerInfo {
    /// The id that it pings with.
    pub worker_id: String,
    /// Changes with each restart, if the worker states one.
    pub generation: Option<u64>,
    /// What it says that it is.
    pub tags: Tags,
    /// As of the call that listed it.
    pub time_since_last_heartbeat: Duration,
}

/// Why a worker counts as failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// It was silent past its deadline, and has been removed from the table.
    Silent,
    /// It came back with another generation, and is still in the table.
    Restarted,
    /// With [`Settings::crash_evidence`]: it had said that it holds its connection, all of them
    /// closed, and it did not ping within the grace. It has been removed from the table.
    Disconnected,
}

/// Listens for workers' heartbeats, and reports those that fall silent. Dropping it stops it.
///
/// Every method takes `&self`: share it in an `Arc`. A callback that calls back into the detector
/// should hold a `Weak`, or the detector is never dropped.
///
/// ```
/// use kvnode::{FailureDetector, Settings};
/// use std::{sync::mpsc, time::Duration};
///
/// let settings = Settings::new(Duration::from_millis(20), Duration::from_millis(100));
/// let (sender, failures) = mpsc::channel();
/// let detector = FailureDetector::new(settings, move |failure| {
///     let _ = sender.send(failure);
/// })?;
/// detector.ping("worker-1")?;
/// assert_eq!(detector.worker_count(), 1);
/// detector.start()?;
///
/// assert_eq!(failures.recv()?.worker_id, "worker-1");
/// assert_eq!(detector.time_since_last_heartbeat("worker-1"), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct FailureDetector {
    leader: Arc<Leader>,
    listeners: Mutex<Vec<OpenPort>>,
}

/// A port that a detector listens on.
struct OpenPort {
    keyring: Arc<Keyring>,
    _listener: Listener,
}

impl FailureDetector {
    /// `on_failure` runs on a thread of its own, one failure at a time and in order. It may be
    /// slow, panic, or call the detector, without harming detection.
    pub fn new(
        settings: Settings,
        on_failure: impl FnMut(Failure) + Send + 'static,
    ) -> io::Result<Self> {
        let sinks =
            Sinks::without_log(Notifier::start(QUEUED_FAILURES, settings.delivery(), on_failure)?);
        Ok(Self {
            leader: Leader::new(settings, DEFAULT_MAX_WORKERS, sinks)?,
            listeners: Mutex::default(),
        })
    }

    /// Changes the limit on the table, which starts at 100,000 workers.
    #[must_use]
    pub fn max_workers(self, limit: usize) -> Self {
        self.leader.set_max_workers(limit);
        self
    }

    /// Changes how long a worker has to ping again after its last connection has closed, which
    /// starts at 250 ms. It needs two round trips. This matters only with
    /// [`Settings::crash_evidence`], for workers that come through [`listen`](Self::listen).
    #[must_use]
    pub fn crash_grace(self, grace: Duration) -> Self {
        self.leader.set_crash_grace(clock::span(grace));
        self
    }

    /// Starts checking. It does nothing if the detector is running.
    pub fn start(&self) -> io::Result<()> {
        self.leader.start()
    }

    /// Stops checking, without waiting for a callback. The table and the listeners stay, so pings
    /// still count and `start` carries on from there.
    pub fn stop(&self) {
        self.leader.stop();
    }

    /// Whether it is between `start` and `stop`.
    pub fn is_running(&self) -> bool {
        self.leader.is_running()
    }

    /// Also takes pings over TCP, as `kvnode --role leader` does, until the detector is dropped.
    /// Returns the address in use; port 0 picks a free one. It must be on loopback.
    pub fn listen(&self, address: impl ToSocketAddrs) -> io::Result<SocketAddr> {
        self.listen_with(address, Security::default())
    }

    /// The same with tokens, TLS or both. Beyond loopback it needs a token, or
    /// [`Security::insecure`].
    pub fn listen_with(
        &self,
        address: impl ToSocketAddrs,
        security: Security,
    ) -> io::Result<SocketAddr> {
        let socket = TcpListener::bind(address)?;
        let address = socket.local_addr()?;
        let keyring = leader_keyring(security, address)?;
        let service = LeaderService { leader: self.leader.clone(), keyring: keyring.clone() };
        let _listener = Listener::start_lines(socket, MAX_CONNECTIONS, service)?;
        lock(&self.listeners).push(OpenPort { keyring, _listener });
        Ok(address)
    }

    /// Reads the files of tokens and certificates again. A port with a bad one keeps all that it had.
    pub fn reload(&self) -> io::Result<()> {
        lock(&self.listeners).iter().try_for_each(|port| port.keyring.reload().map(drop))
    }

    /// Records a heartbeat, and registers the worker if it is not in the table. A ping that races
    /// the worker's expiry either saves it or registers it afresh after the failure.
    pub fn ping(&self, worker_id: &str) -> Result<(), Refused> {
        let ping = WorkerPing { worker_id: worker_id.into(), ..Default::default() };
        self.leader.ping(&ping, None).map(drop)
    }

    /// Forgets a worker without reporting a failure. False if it was not in the table.
    pub fn remove_worker(&self, worker_id: &str) -> bool {
        self.leader.leave(worker_id, None)
    }

    /// How many workers are in the table.
    pub fn worker_count(&self) -> usize {
        self.leader.count()
    }

    /// The workers in the table, in order of id. Pings wait while it is copied.
    pub fn workers(&self) -> Vec<WorkerInfo> {
        let listing = self.leader.copy_table();
        let now = clock::now();
        let mut workers: Vec<_> = (listing.workers.into_iter())
            .map(|worker| WorkerInfo {
                worker_id: worker.id.as_ref().into(),
                generation: worker.generation,
                tags: worker.tags,
                time_since_last_heartbeat: Duration::from_nanos(now.saturating_sub(worker.at)),
            })
            .collect();
        workers.sort_unstable_by(|a, b| a.worker_id.cmp(&b.worker_id));
        workers
    }

    /// `None` if the worker is not in the table.
    pub fn time_since_last_heartbeat(&self, worker_id: &str) -> Option<Duration> {
        let last = self.leader.last_heartbeat(worker_id)?;
        Some(Duration::from_nanos(clock::now().saturating_sub(last)))
    }
}

impl Drop for FailureDetector {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for FailureDetector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FailureDetector")
            .field("workers", &self.worker_count())
            .finish_non_exhaustive()
    }
}

impl VerdictSink for Notifier<Failure> {
    fn queue(&self, verdict: &Verdict) {
        let cause = match verdict.kind {
            VerdictKind::Dead if matches!(verdict.evidence, Evidence::Crash { .. }) => {
                Cause::Disconnected
            }
            VerdictKind::Dead => Cause::Silent,
            VerdictKind::Restarted => Cause::Restarted,
            // A leader forgets a dead worker, which registers afresh if it returns.
            VerdictKind::Alive | VerdictKind::Dismissed => return,
        };
        self.push(Failure {
            worker_id: verdict.peer.as_ref().into(),
            cause,
            tags: verdict.tags.clone(),
        });
    }

    fn wake(&self) {
        self.flush();
    }
}
