//! Looks at the observers again and again, and times when each first knows.

use super::probe::Probe;
use kvnode_support::os::clock::{self, Nanos};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An observer came to know at some moment between these two.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    /// The start of the last look that showed nothing.
    pub not_before: Nanos,
    /// The end of the first that did.
    pub by: Nanos,
}

/// What the watching threads share with the trial.
pub(super) struct Observation {
    /// One for each observer.
    sightings: Vec<OnceLock<Sighting>>,
    is_over: AtomicBool,
    last_seen: OnceLock<String>,
}

/// One observer's probe.
pub(super) struct Observer {
    /// Its place among the observers.
    pub place: usize,
    pub probe: Probe,
    pub last_look: Nanos,
}

impl Observation {
    pub(super) fn new(observers: usize) -> Self {
        Self {
            sightings: vec![OnceLock::new(); observers],
            is_over: AtomicBool::new(false),
            last_seen: OnceLock::new(),
        }
    }

    /// Runs until all of these know, or `end` is called.
    pub(super) fn run(&self, mut observers: Vec<Observer>) {
        while let Some(first) = observers.first().filter(|_| !self.is_over.load(SeqCst)) {
            clock::sleep_until(first.last_look + first.probe.every);
            observers.retain_mut(|Observer { place, probe, last_look }| {
                let not_before = std::mem::replace(last_look, clock::now());
                let knows = probe.holds();
                if knows {
                    let _ = self.sightings[*place].set(Sighting { not_before, by: clock::now() });
                }
                !knows
            });
        }
        if let Some(observer) = observers.pop() {
            let _ = self.last_seen.set(observer.probe.last_seen());
        }
    }

    /// At one observer that did not know when the watch ended.
    pub(super) fn last_seen(&self) -> Option<String> {
        self.last_seen.get().cloned()
    }

    pub(super) fn end(&self) {
        self.is_over.store(true, SeqCst);
    }

    /// In the order of the observers.
    pub(super) fn sightings(&self) -> impl Iterator<Item = Option<Sighting>> {
        self.sightings.iter().map(|sighting| sighting.get().copied())
    }
}
