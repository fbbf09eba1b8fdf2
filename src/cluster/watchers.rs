//! The pair's detector, once for each member that this one watches.

use super::node::Node;
use crate::base::{notifier::Notifier, thread::Starter};
use crate::cluster::protocol::membership::MemberRecord;
use crate::cluster::protocol::uid::Uid;
use crate::detect::{Settings, Sinks, Verdict, VerdictKind, VerdictSink};
use crate::eventlog::{Class, Event, Sink};
use crate::os::clock::Nanos;
use crate::pair::{Detector, Target};
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

/// A watcher's verdict, or its withdrawal.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub uid: Uid,
    pub generation: u64,
    pub silent: bool,
    /// Tells a stopped detector's last words from its successor's.
    serial: u64,
}

/// Passes one watcher's verdicts on to the membership. They are not the cluster's verdicts, so they
/// reach neither the log nor a hook.
struct ToMembership {
    sighting: Sighting,
    verdicts: Arc<Notifier<Sighting>>,
}

impl VerdictSink for ToMembership {
    fn queue(&self, verdict: &Verdict) {
        let silent = match verdict.kind {
            VerdictKind::Dead => true,
            VerdictKind::Alive => false,
            // A pair's acks carry no generation.
            VerdictKind::Restarted => return,
        };
        self.verdicts.push(Sighting { silent, ..self.sighting });
    }

    fn wake(&self) {
        self.verdicts.flush();
    }
}

/// The log as watchers write to it: all but their warnings shows only at the debug level.
struct WatcherLog(Arc<dyn Sink>);

impl Sink for WatcherLog {
    fn record(&self, class: Class, event: Event) {
        self.0.record(if class == Class::Warning { class } else { Class::Heartbeat }, event);
    }

    fn flush(&self) {
        self.0.flush();
    }
}

pub struct Watchers {
    settings: Option<Settings>,
    greeting: Vec<u8>,
    verdicts: Arc<Notifier<Sighting>>,
    log: Arc<dyn Sink>,
    /// Starts detectors from a thread that has kept the node's scheduling class.
    starter: Starter,
    started: u64,
    running: HashMap<Uid, (u64, Detector)>,
}

impl Watchers {
    pub fn new(
        node: &Node,
        on_sighting: impl FnMut(Sighting) + Send + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            settings: node.config.watchers,
            greeting: node.transport.greeting().into(),
            verdicts: Arc::new(Notifier::start(1024, on_sighting)?),
            log: Arc::new(WatcherLog(node.sink.clone())),
            starter: Starter::new()?,
            started: 0,
            running: HashMap::new(),
        })
    }

    pub fn watch(&mut self, record: &MemberRecord) -> io::Result<()> {
        let Some(settings) = self.settings else { return Ok(()) };
        self.started += 1;
        let sighting = Sighting {
            uid: record.uid,
            generation: record.generation,
            silent: false,
            serial: self.started,
        };
        let verdicts = Arc::new(ToMembership { sighting, verdicts: self.verdicts.clone() });
        let sinks = Sinks { events: self.log.clone(), verdicts };
        let mut target = Target::new(&record.id, record.address.clone(), true);
        (target.answerer, target.greeting, target.resolve_first) =
            (Some(record.uid.to_string()), self.greeting.clone(), false);
        let detector = self.starter.run(move || Detector::start(settings, target, sinks))??;
        self.running.insert(record.uid, (self.started, detector));
        Ok(())
    }

    pub fn unwatch(&mut self, uid: Uid) {
        self.running.remove(&uid);
    }

    pub fn is_current(&self, sighting: &Sighting) -> bool {
        self.running.get(&sighting.uid).is_some_and(|(serial, _)| *serial == sighting.serial)
    }

    pub fn last_ack(&self, uid: Uid) -> Option<Nanos> {
        self.running.get(&uid)?.1.last_ack()
    }
}
