//! The pair's detector, once for each member that this one watches.

use super::starter::Starter;
use kvnode_detector::detect::{Settings, Verdict, VerdictKind};
use kvnode_detector::eventlog::{Event, Importance, Sink};
use kvnode_detector::metrics::Meter;
use kvnode_detector::pair::{Detector, Target};
use kvnode_detector::secure::credentials::Keyring;
use kvnode_detector::sinks::{Sinks, VerdictSink};
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::message::Message;
use kvnode_protocol::envelope::PeerHello;
use kvnode_protocol::membership::{MemberRecord, Observation, WatchReport};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::Nanos;
use kvnode_support::queue::notifier::Notifier;
use kvnode_support::thread::Delivery;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

/// What a watcher has found, on its way to the membership.
#[derive(Clone, Copy)]
pub(crate) struct WatcherVerdict {
    uid: Uid,
    /// Which detector it came from: a member can be watched again while an old verdict is queued.
    serial: u64,
    observation: Observation,
}

/// Passes one watcher's verdicts on to the membership. They are not the cluster's verdicts, so they
/// reach neither the log nor a hook.
struct ToMembership {
    uid: Uid,
    serial: u64,
    verdicts: Arc<Notifier<WatcherVerdict>>,
}

impl ToMembership {
    fn push(&self, observation: Observation) {
        self.verdicts.push(WatcherVerdict { uid: self.uid, serial: self.serial, observation });
    }
}

impl VerdictSink for ToMembership {
    fn queue(&self, verdict: &Verdict) {
        match verdict.kind {
            VerdictKind::Dead => self.push(Observation::Silent(true)),
            VerdictKind::Alive => self.push(Observation::Silent(false)),
            // Only the star has these.
            VerdictKind::Restarted | VerdictKind::Dismissed => {}
        }
    }

    fn wake(&self) {
        self.verdicts.flush();
    }
}

/// The log as watchers write to it: all but their warnings shows only at the debug level.
struct WatcherLog(Arc<dyn Sink>);

impl Sink for WatcherLog {
    fn record(&self, importance: Importance, event: Event) {
        self.0.record(
            if importance == Importance::Warning { importance } else { Importance::Heartbeat },
            event,
        );
    }

    fn flush(&self) {
        self.0.flush();
    }
}

/// The detector for one member.
struct RunningWatcher {
    serial: u64,
    generation: u64,
    detector: Detector,
}

/// The detectors that are running: at most one for each member.
pub(crate) struct Watchers {
    settings: Option<Settings>,
    verdicts: Arc<Notifier<WatcherVerdict>>,
    log: Arc<dyn Sink>,
    meter: Arc<Meter>,
    keyring: Arc<Keyring>,
    /// Starts detectors from a thread that has kept the node's scheduling class.
    starter: Starter,
    started: u64,
    running: HashMap<Uid, RunningWatcher>,
}

impl Watchers {
    pub(crate) fn new(
        settings: Option<Settings>,
        sinks: &Sinks,
        keyring: Arc<Keyring>,
        on_verdict: impl FnMut(WatcherVerdict) + Send + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            settings,
            keyring,
            // Outside the real-time class, since it sends on a channel that may spin for the gossiper.
            verdicts: Arc::new(Notifier::start(1024, Delivery::Background, on_verdict)?),
            log: Arc::new(WatcherLog(sinks.events.clone())),
            meter: sinks.meter.clone(),
            starter: Starter::new()?,
            started: 0,
            running: HashMap::new(),
        })
    }

    /// `addresses` are those that its name is known to have.
    pub(crate) fn watch(
        &mut self,
        record: &MemberRecord,
        cluster: Option<Uid>,
        addresses: Vec<SocketAddr>,
    ) -> io::Result<()> {
        let Some(settings) = self.settings else { return Ok(()) };
        self.started += 1;
        let MemberRecord { uid, generation, .. } = *record;
        let serial = self.started;
        let verdicts = Arc::new(ToMembership { uid, serial, verdicts: self.verdicts.clone() });
        let sinks = Sinks {
            events: self.log.clone(),
            verdicts: verdicts.clone(),
            meter: self.meter.clone(),
            unsaved_commands: Arc::default(),
        };
        let mut target = Target::new(&record.id, record.address.clone(), true, &settings);
        // Pings are most of what a member sends, and a member says who it is unasked.
        target.ping = Box::new(|seq, _, out| {
            Message::Ping { seq: Some(seq), ts_ms: None, identify: false }.write(out);
        });
        target.known_to_listen = true;
        target.crash_sink = Some(Box::new(move |cause| {
            verdicts.push(Observation::Crash(cause));
            verdicts.wake();
        }));
        target.answerer = Some(record.uid.to_string());
        let greeting = PeerHello { watcher: Some(cluster.unwrap_or_default()), ..PeerHello::new() };
        target.caller = Caller::watcher(self.keyring.clone(), greeting.to_line());
        target.first_addresses = Some(addresses);
        let detector = self.starter.run(move || Detector::start(settings, target, sinks))??;
        self.running.insert(uid, RunningWatcher { serial, generation, detector });
        Ok(())
    }

    pub(crate) fn unwatch(&mut self, uid: Uid) {
        self.running.remove(&uid);
    }

    /// `None` for a verdict from a detector that has since been stopped.
    pub(crate) fn report(&self, verdict: WatcherVerdict) -> Option<WatchReport> {
        let WatcherVerdict { uid, serial, observation } = verdict;
        let watcher = self.running.get(&uid).filter(|watcher| watcher.serial == serial)?;
        let last_ack = watcher.detector.last_ack();
        Some(WatchReport { uid, generation: watcher.generation, observation, last_ack })
    }

    pub(crate) fn last_ack(&self, uid: Uid) -> Option<Nanos> {
        self.running.get(&uid)?.detector.last_ack()
    }
}
