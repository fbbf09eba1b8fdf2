//! The pair's detector, once for each member that this one watches.

use super::Uid;
use super::membership::Record;
use super::node::Node;
use crate::base::{notifier::Notifier, thread::Starter};
use crate::detect::Settings;
use crate::eventlog::{Class, Event, Sink, name};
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

struct Lookout {
    sighting: Sighting,
    verdicts: Arc<Notifier<Sighting>>,
    log: Arc<dyn Sink>,
}

impl Sink for Lookout {
    fn record(&self, class: Class, event: Event) {
        match (class, event.name) {
            (Class::Vital, verdict) => self
                .verdicts
                .queue(Sighting { silent: verdict == name::DECLARED_DEAD, ..self.sighting }),
            (Class::Warning, _) => self.log.record(class, event),
            _ => self.log.record(Class::Heartbeat, event),
        }
    }

    fn flush(&self) {
        self.verdicts.flush();
        self.log.flush();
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
            log: node.sink.clone(),
            starter: Starter::new()?,
            started: 0,
            running: HashMap::new(),
        })
    }

    pub fn watch(&mut self, record: &Record) -> io::Result<()> {
        let Some(settings) = self.settings else { return Ok(()) };
        self.started += 1;
        let sighting = Sighting {
            uid: record.uid,
            generation: record.generation,
            silent: false,
            serial: self.started,
        };
        let lookout =
            Arc::new(Lookout { sighting, verdicts: self.verdicts.clone(), log: self.log.clone() });
        let mut target = Target::new(&record.id, record.address.clone(), true);
        (target.answerer, target.greeting, target.resolve_first) =
            (Some(record.uid.to_string()), self.greeting.clone(), false);
        let detector = self.starter.run(move || Detector::start(settings, target, lookout))??;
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
