//! Starts and stops the detector's threads, and holds what they share.

use super::crash::Crash;
use super::target::Target;
use super::unread::ReadProgress;
use super::{addresses::PeerAddresses, checker::Checker, pinger, reader};
use crate::detect::{LastHeartbeat, PeerMonitor, Settings, StallTotal};
use crate::eventlog::Event;
use crate::metrics::{DeadPeer, MetricsText};
use crate::race::{Race, Racers};
use crate::sinks::Sinks;
use crate::wire::link::Link;
use kvnode_support::histogram::Percentiles;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, Nanos, Stamp};
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::thread;
use kvnode_values::cause::Cause;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;

/// Round trips are known for acks up to this many pings old.
const REMEMBERED_PINGS: usize = 1024;

/// A ping's sequence number, and when it was sent.
#[derive(Default)]
struct SentPing {
    seq: AtomicU64,
    at: AtomicU64,
}

/// What the pinger, the reader and the checker share.
pub(super) struct DetectorState {
    pub settings: Settings,
    pub target: Target,
    pub sinks: Sinks,
    started: Nanos,
    last_ack: AtomicU64,
    deadline: AtomicU64,
    pub dead: AtomicBool,
    pub stopping: AtomicBool,
    /// The connection, or its loss, from the reader to the pinger.
    pub connections: Mailbox<Option<Arc<Link>>>,
    /// Evidence of a crash, from the reader to the checker.
    pub crashes: Mailbox<Crash>,
    /// Recent pings, by sequence number modulo the length.
    sent: Box<[SentPing]>,
    /// That of the current interval, whether or not its ping could be sent.
    pub last_seq: AtomicU64,
    pub pinger_bell: Bell,
    pub reader_bell: Bell,
    pub checker_bell: Bell,
    /// Only in race mode.
    pub race: Option<Arc<Race>>,
    pub read_progress: ReadProgress,
}

impl DetectorState {
    /// Read in the opposite order to `store_ack`, so the deadline is never older than the ack.
    pub(crate) fn last_ack(&self) -> LastHeartbeat {
        LastHeartbeat { at: self.last_ack.load(SeqCst), deadline: self.deadline.load(SeqCst) }
    }

    /// Returns the deadline that it replaces.
    pub(crate) fn store_ack(&self, ack: LastHeartbeat) -> Nanos {
        let before = self.deadline.swap(ack.deadline, SeqCst);
        self.last_ack.store(ack.at, SeqCst);
        before
    }

    pub(crate) fn set_race_deadline(&self, deadline: Option<Nanos>) {
        if let Some(race) = &self.race {
            race.set_deadline(deadline);
        }
    }

    pub(crate) fn note_sent(&self, seq: u64, at: Nanos) {
        let slot = &self.sent[seq as usize % REMEMBERED_PINGS];
        slot.at.store(at, SeqCst);
        slot.seq.store(seq, SeqCst);
    }

    pub(crate) fn sent_at(&self, seq: u64) -> Option<Nanos> {
        let slot = &self.sent[seq as usize % REMEMBERED_PINGS];
        (seq > 0 && slot.seq.load(SeqCst) == seq).then(|| slot.at.load(SeqCst))
    }

    /// Whether a lost connection is replaced in haste, and its successor pinged at once.
    pub(crate) fn reconnects_at_once(&self) -> bool {
        self.target.recover || self.settings.crash_evidence
    }

    /// Passes on evidence of a crash, or with `None` its withdrawal.
    pub(crate) fn report_crash(&self, cause: Option<Cause>) {
        match (&self.target.crash_sink, cause) {
            _ if self.stopping.load(SeqCst) => {}
            (Some(sink), _) => sink(cause),
            (None, Some(cause)) => {
                let crash = Crash { cause, last_ack_at: self.last_ack().at };
                self.crashes.post(crash, &self.checker_bell);
            }
            // The checker sees the ack for itself.
            (None, None) => {}
        }
    }

    /// Whether there is no more reason to ping or to connect.
    pub(crate) fn finished(&self) -> bool {
        self.stopping.load(SeqCst) || (self.dead.load(SeqCst) && !self.target.recover)
    }

    pub(crate) fn event(&self, name: &'static str, at: Stamp) -> Event {
        Event::new(name, at).peer(self.target.id.clone())
    }
}

/// The threads that watch one peer: a pinger, a reader, a checker and, in race mode, racers.
/// The peer has one timeout from the start to answer. Dropping it ends the threads, and waits only
/// for the racers.
pub struct Detector {
    shared: Arc<DetectorState>,
    pinger: Option<JoinHandle<Option<Arc<Link>>>>,
    reader: Option<JoinHandle<()>>,
    checker: Option<JoinHandle<Percentiles>>,
    racers: Option<Racers>,
}

/// What is left of a detector after it has stopped.
#[derive(Default)]
pub struct Stopped {
    /// How late the checker woke, in microseconds.
    pub wake_late_us: Percentiles,
    /// The last connection, for a goodbye that must not overtake a ping.
    pub connection: Option<Arc<Link>>,
}

impl Detector {
    pub fn start(settings: Settings, target: Target, sinks: Sinks) -> io::Result<Self> {
        let addresses = PeerAddresses::new(&target.address, target.first_addresses.clone())?;
        let now = clock::now();
        let PeerMonitor { estimator, liveness } =
            PeerMonitor::new(&settings, target.recover, now, &StallTotal::default());
        let shared = Arc::new(DetectorState {
            settings,
            target,
            sinks,
            started: now,
            last_ack: now.into(),
            deadline: liveness.last_heartbeat().deadline.into(),
            dead: false.into(),
            stopping: false.into(),
            connections: Mailbox::new(64),
            crashes: Mailbox::new(4),
            sent: (0..REMEMBERED_PINGS).map(|_| Default::default()).collect(),
            last_seq: 0.into(),
            pinger_bell: Bell::new(),
            reader_bell: Bell::new(),
            checker_bell: Bell::new(),
            race: Race::for_settings(&settings),
            read_progress: ReadProgress::default(),
        });
        shared.set_race_deadline(Some(liveness.last_heartbeat().deadline));
        let checker = Arc::new(Checker::new(shared.clone(), liveness));
        let racing = checker.clone();
        let start_racers = |race: &Arc<Race>| race.start(move |due| racing.race(due));
        let racers = shared.race.as_ref().map(start_racers).transpose()?;
        let [for_pinger, for_reader] = [(); 2].map(|()| shared.clone());
        // Filled in one by one, so that a failure stops the threads that did start.
        let mut detector = Self { shared, pinger: None, reader: None, checker: None, racers };
        detector.pinger = Some(thread::timing("pinger", move || pinger::run(&for_pinger))?);
        detector.reader =
            Some(thread::timing("reader", move || reader::run(&for_reader, addresses, estimator))?);
        detector.checker = Some(thread::timing("checker", move || checker.run())?);
        Ok(detector)
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.shared.dead.load(SeqCst)
    }

    /// Writes the metrics of a node that has this one detector, for as long as it is kept.
    pub fn metrics(&self) -> impl Fn(&mut MetricsText) + Send + Sync + use<> {
        let shared = self.shared.clone();
        move |text| {
            let meter = &shared.sinks.meter;
            let peer = || DeadPeer { id: &shared.target.id, cause: meter.last_cause() };
            meter.render(text, shared.dead.load(SeqCst).then(peer));
        }
    }

    /// When the peer last answered, if it ever has.
    pub fn last_ack(&self) -> Option<Nanos> {
        Some(self.shared.last_ack().at).filter(|&at| at != self.shared.started)
    }

    /// Tells the threads to end, without waiting for them.
    pub(crate) fn request_stop(&self) {
        let shared = &self.shared;
        shared.stopping.store(true, SeqCst);
        for bell in [&shared.checker_bell, &shared.pinger_bell, &shared.reader_bell] {
            bell.ring();
        }
    }

    /// Waits for all but the reader, which ends by itself within its socket timeout
    /// and reports nothing more.
    pub fn stop(&mut self) -> Stopped {
        self.request_stop();
        self.racers = None;
        Stopped {
            wake_late_us: self.checker.take().and_then(|t| t.join().ok()).unwrap_or_default(),
            connection: self.pinger.take().and_then(|t| t.join().ok()).flatten(),
        }
    }

    /// Like `stop`, and also waits until the reader has let go of the connection.
    pub(crate) fn stop_reading(&mut self) -> Stopped {
        let stopped = self.stop();
        self.reader.take().map(JoinHandle::join);
        stopped
    }
}

impl Drop for Detector {
    fn drop(&mut self) {
        self.request_stop();
    }
}
