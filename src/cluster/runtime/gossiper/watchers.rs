//! The pair's detector, once for each member that this one watches.

use super::starter::Starter;
use crate::base::{notifier::Notifier, thread::Delivery};
use crate::cluster::protocol::membership::MemberRecord;
use crate::cluster::protocol::uid::Uid;
use crate::detect::{Settings, Sinks, Verdict, VerdictKind, VerdictSink};
use crate::eventlog::{Event, Importance, Sink};
use crate::os::clock::Nanos;
use crate::pair::{Detector, Target};
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

/// A watcher's verdict, or its withdrawal.
#[derive(Clone, Copy)]
pub(crate) struct WatcherVerdict {
    pub uid: Uid,
    pub generation: u64,
    pub silent: bool,
    /// Which detector it came from: a member can be watched again while an old verdict is queued.
    serial: u64,
}

/// Passes one watcher's verdicts on to the membership. They are not the cluster's verdicts, so they
/// reach neither the log nor a hook.
struct ToMembership {
    template: WatcherVerdict,
    verdicts: Arc<Notifier<WatcherVerdict>>,
}

impl VerdictSink for ToMembership {
    fn queue(&self, verdict: &Verdict) {
        let silent = match verdict.kind {
            VerdictKind::Dead => true,
            VerdictKind::Alive => false,
            // A pair's acks carry no generation.
            VerdictKind::Restarted => return,
        };
        self.verdicts.push(WatcherVerdict { silent, ..self.template });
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
    detector: Detector,
}

/// The detectors that are running: at most one for each member.
pub(crate) struct Watchers {
    settings: Option<Settings>,
    greeting: Vec<u8>,
    verdicts: Arc<Notifier<WatcherVerdict>>,
    log: Arc<dyn Sink>,
    /// Starts detectors from a thread that has kept the node's scheduling class.
    starter: Starter,
    started: u64,
    running: HashMap<Uid, RunningWatcher>,
}

impl Watchers {
    pub(crate) fn new(
        settings: Option<Settings>,
        greeting: &[u8],
        log: Arc<dyn Sink>,
        on_verdict: impl FnMut(WatcherVerdict) + Send + 'static,
    ) -> io::Result<Self> {
        let delivery = settings.map_or(Delivery::Background, |settings| settings.delivery());
        Ok(Self {
            settings,
            greeting: greeting.into(),
            verdicts: Arc::new(Notifier::start(1024, delivery, on_verdict)?),
            log: Arc::new(WatcherLog(log)),
            starter: Starter::new()?,
            started: 0,
            running: HashMap::new(),
        })
    }

    pub(crate) fn watch(&mut self, record: &MemberRecord) -> io::Result<()> {
        let Some(settings) = self.settings else { return Ok(()) };
        self.started += 1;
        let template = WatcherVerdict {
            uid: record.uid,
            generation: record.generation,
            silent: false,
            serial: self.started,
        };
        let verdicts = Arc::new(ToMembership { template, verdicts: self.verdicts.clone() });
        let sinks = Sinks { events: self.log.clone(), verdicts };
        let mut target = Target::new(&record.id, record.address.clone(), true, &settings);
        target.answerer = Some(record.uid.to_string());
        target.greeting = self.greeting.clone();
        target.resolve_first = false;
        let detector = self.starter.run(move || Detector::start(settings, target, sinks))??;
        self.running.insert(record.uid, RunningWatcher { serial: self.started, detector });
        Ok(())
    }

    pub(crate) fn unwatch(&mut self, uid: Uid) {
        self.running.remove(&uid);
    }

    /// False for a verdict from a detector that has since been stopped.
    pub(crate) fn is_current(&self, verdict: &WatcherVerdict) -> bool {
        self.running.get(&verdict.uid).is_some_and(|watcher| watcher.serial == verdict.serial)
    }

    pub(crate) fn last_ack(&self, uid: Uid) -> Option<Nanos> {
        self.running.get(&uid)?.detector.last_ack()
    }
}
