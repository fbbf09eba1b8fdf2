//! Starts and stops the detector's threads, and holds what they share.

use super::acks::AckReader;
use super::connection::PingLink;
use super::crash::Crash;
use super::handoff::Handoff;
use super::pinger::PingerInbox;
use super::target::Target;
use super::unread::Unread;
use super::{addresses::PeerAddresses, checker::Checker, pinger, reader};
use crate::detect::{PeerMonitor, Settings, StallTotal};
use crate::eventlog::Event;
use crate::metrics::{DeadPeer, MetricsText};
use crate::race::{Cores, Crew, Race, Racers};
use crate::sinks::Sinks;
use crate::wire::link::Link;
use kvnode_support::histogram::Percentiles;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, MS, Nanos, Stamp};
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::thread;
use kvnode_values::cause::Cause;
use std::io;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;

/// Round trips are known for acks up to this many pings old.
const REMEMBERED_PINGS: usize = 1024;
/// In race mode, the first ack has at least this long. Starting the threads of two nodes can take more
/// than a timeout that is safe afterwards.
const RACE_START_UP: Nanos = 200 * MS;
/// In race mode, heartbeats that come more often than this are logged together. A writer that woke for
/// each would take the racers' cores.
const LOG_BATCH: Nanos = 10 * MS;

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
    pub handoff: Handoff,
    pub stopping: AtomicBool,
    /// One, except in race mode.
    pub pingers: Vec<PingerInbox>,
    /// When the first ping was due; 0 until then.
    schedule_start: AtomicU64,
    /// Outside race mode, only the reader takes this lock.
    pub acks: Mutex<AckReader>,
    pub unread: Unread,
    next_log_batch: AtomicU64,
    /// Evidence of a crash, from the reader to the checker.
    pub crashes: Mailbox<Crash>,
    /// Recent pings, by sequence number modulo the length.
    sent: Box<[SentPing]>,
    /// That of the current interval, whether or not its ping could be sent.
    pub last_seq: AtomicU64,
    pub reader_bell: Bell,
    pub checker_bell: Bell,
    /// Only in race mode.
    pub race: Option<Arc<Race>>,
}

impl DetectorState {
    /// The first pinger to ask sets it.
    pub(super) fn schedule_start(&self) -> Nanos {
        let now = clock::now();
        self.schedule_start.compare_exchange(0, now, SeqCst, SeqCst).err().unwrap_or(now)
    }

    pub(super) fn tell_pingers(&self, connection: Option<Arc<PingLink>>) {
        self.pingers.iter().for_each(|it| it.connections.post(connection.clone(), &it.bell));
    }

    /// See `Handoff::release`.
    pub(super) fn release(&self, bytes: u64, remove: impl FnOnce()) {
        if self.handoff.release(bytes, remove) {
            self.checker_bell.ring();
        }
    }

    pub(super) fn release_spares(&self) {
        if let held @ 1.. = self.unread.held_from_spares() {
            self.release(held, || self.unread.release_spares());
        }
    }

    /// Has the pings and acks that are recorded so far written to the log.
    pub(super) fn flush_heartbeats(&self) {
        let is_batched = self.race.is_some() && self.settings.interval < LOG_BATCH;
        let next_batch =
            |due| Some(clock::now()).filter(|&now| now >= due).map(|it| it + LOG_BATCH);
        if !is_batched || self.next_log_batch.fetch_update(SeqCst, SeqCst, next_batch).is_ok() {
            self.sinks.events.flush();
        }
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
                let crash = Crash { cause, last_ack_at: self.handoff.last_ack().at };
                self.crashes.post(crash, &self.checker_bell);
            }
            // The checker sees the ack for itself.
            (None, None) => {}
        }
    }

    /// Whether there is no more reason to ping or to connect.
    pub(crate) fn finished(&self) -> bool {
        self.stopping.load(SeqCst) || (self.handoff.is_dead() && !self.target.recover)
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
    pingers: Vec<JoinHandle<Option<Arc<Link>>>>,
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
        let race = Race::for_settings(&settings);
        let pingers =
            Crew::for_settings(&settings).map_or(1, |it| it.for_heartbeats(settings.interval));
        let now = clock::now();
        let PeerMonitor { estimator, mut liveness } =
            PeerMonitor::new(&settings, target.recover, now, &StallTotal::default());
        if race.is_some() {
            liveness.wait_at_least(RACE_START_UP);
        }
        let shared = Arc::new(DetectorState {
            acks: AckReader::new(estimator, target.known_to_listen).into(),
            settings,
            target,
            sinks,
            started: now,
            handoff: Handoff::new(liveness.last_heartbeat()),
            stopping: false.into(),
            pingers: (0..pingers).map(|_| PingerInbox::default()).collect(),
            schedule_start: 0.into(),
            unread: Unread::default(),
            next_log_batch: 0.into(),
            crashes: Mailbox::new(4),
            sent: (0..REMEMBERED_PINGS).map(|_| Default::default()).collect(),
            last_seq: 0.into(),
            reader_bell: Bell::new(),
            checker_bell: Bell::new(),
            race,
        });
        shared.set_race_deadline(Some(liveness.last_heartbeat().deadline));
        let checker = Arc::new(Checker::new(shared.clone(), liveness));
        let racing = checker.clone();
        let start_racers = |race: &Arc<Race>| race.start(move |due| racing.race(due));
        let racers = shared.race.as_ref().map(start_racers).transpose()?;
        let for_reader = shared.clone();
        // Filled in one by one, so that a failure stops the threads that did start.
        let mut detector =
            Self { shared, pingers: Vec::new(), reader: None, checker: None, racers };
        let cores = (pingers > 1).then(Cores::allowed);
        for index in 0..pingers {
            let (shared, cores) = (detector.shared.clone(), cores.clone());
            detector.pingers.push(thread::timing("pinger", move || {
                cores.inspect(|cores| cores.join_heartbeat_race(index));
                pinger::run(&shared, index)
            })?);
        }
        detector.reader =
            Some(thread::timing("reader", move || reader::run(&for_reader, addresses))?);
        detector.checker = Some(thread::timing("checker", move || checker.run())?);
        Ok(detector)
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.shared.handoff.is_dead()
    }

    /// Writes the metrics of a node that has this one detector, for as long as it is kept.
    pub fn metrics(&self) -> impl Fn(&mut MetricsText) + Send + Sync + use<> {
        let shared = self.shared.clone();
        move |text| {
            let meter = &shared.sinks.meter;
            let peer = || DeadPeer { id: &shared.target.id, cause: meter.last_cause() };
            meter.render(text, shared.handoff.is_dead().then(peer));
        }
    }

    /// When the peer last answered, if it ever has.
    pub fn last_ack(&self) -> Option<Nanos> {
        Some(self.shared.handoff.last_ack().at).filter(|&at| at != self.shared.started)
    }

    /// Tells the threads to end, without waiting for them.
    pub(crate) fn request_stop(&self) {
        let shared = &self.shared;
        shared.stopping.store(true, SeqCst);
        let pingers = shared.pingers.iter().map(|pinger| &pinger.bell);
        pingers.chain([&shared.checker_bell, &shared.reader_bell]).for_each(Bell::ring);
    }

    /// Waits for all but the reader, which ends by itself within its socket timeout
    /// and reports nothing more.
    pub fn stop(&mut self) -> Stopped {
        self.request_stop();
        self.racers = None;
        Stopped {
            wake_late_us: self.checker.take().and_then(|t| t.join().ok()).unwrap_or_default(),
            connection: self
                .pingers
                .drain(..)
                .filter_map(|t| t.join().ok()?)
                .fold(None, |_, it| Some(it)),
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
