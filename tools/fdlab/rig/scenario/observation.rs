//! Looks at the observers again and again, and times when each first knows.

use super::deployment::{Deployment, Viewpoint};
use super::file::ProbeSpec;
use super::probe::Probe;
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::scoped as threads;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An observer, and the process that it may take for dead; both by their places in the deployment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Relation {
    pub observer: usize,
    pub subject: usize,
}

impl Relation {
    /// With the subject as its `{victim}`.
    pub(super) fn probe(self, deployment: &Deployment, spec: &ProbeSpec) -> Result<Probe, String> {
        let viewpoint = Viewpoint { victim: Some(self.subject), ..Viewpoint::of(self.observer) };
        Probe::new(spec, deployment, viewpoint)
    }

    pub(super) fn describe(self, deployment: &Deployment) -> String {
        let name = |process: usize| &deployment.processes[process].name;
        format!("{} about {}", name(self.observer), name(self.subject))
    }
}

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
struct Observer {
    /// Its place among the observers.
    place: usize,
    probe: Probe,
    last_look: Nanos,
}

impl Observation {
    /// Watches with these probes, which have had their first look, for as long as `work` takes.
    pub(super) fn during<T>(
        probes: Vec<Probe>,
        work: impl FnOnce(&Self) -> Result<T, String>,
    ) -> Result<(Self, T), String> {
        let observation = Self {
            sightings: vec![OnceLock::new(); probes.len()],
            is_over: AtomicBool::new(false),
            last_seen: OnceLock::new(),
        };
        let (reads_logs, last_look) = (probes.iter().all(Probe::reads_log), clock::now());
        let all = probes.into_iter().enumerate().map(|(place, probe)| Observer {
            place,
            probe,
            last_look,
        });
        // A look at a log takes no time, but a question may hang, and must not hold up the others.
        let teams = if reads_logs { vec![all.collect()] } else { all.map(|it| vec![it]).collect() };
        let shared = &observation;
        let result = std::thread::scope(|scope| {
            let start = |team| threads::spawn(scope, move || shared.run(team)).map(drop);
            let started = teams.into_iter().try_for_each(start).map_err(|error| error.to_string());
            let result = started.and_then(|()| work(shared));
            shared.is_over.store(true, SeqCst);
            result
        })?;
        Ok((observation, result))
    }

    /// Runs until all of these know, or the watch is over.
    fn run(&self, mut observers: Vec<Observer>) {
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

    /// In the order of the observers.
    pub(super) fn sightings(&self) -> impl Iterator<Item = Option<Sighting>> {
        self.sightings.iter().map(|sighting| sighting.get().copied())
    }
}
