//! Counts what a node's detectors do, for the metrics.

use super::{Durations, MetricsText};
use crate::detect::{Verdict, VerdictKind};
use kvnode_support::thread::lock;
use kvnode_values::cause::Cause;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

const BOUNDS_US: &[u64] = &[
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000,
];

/// A queue that drops events when it is full, and how to ask it for their number.
struct DropCounter {
    queue: &'static str,
    count: Box<dyn Fn() -> u64 + Send>,
}

/// Counters that timing threads add to without a lock.
pub struct Meter {
    pub round_trips: Durations,
    pub wake_lateness: Durations,
    pings_received: AtomicU64,
    stalls: AtomicU64,
    /// In the order of `Cause::ALL`.
    deaths: [AtomicU64; Cause::ALL.len()],
    last_cause: AtomicUsize,
    returns: AtomicU64,
    restarts: AtomicU64,
    reload_failed: AtomicBool,
    /// No timing thread takes this lock.
    drop_counters: Mutex<Vec<DropCounter>>,
}

/// A peer that is declared dead now.
pub struct DeadPeer<'a> {
    pub id: &'a str,
    pub cause: Cause,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            round_trips: Durations::new(BOUNDS_US),
            wake_lateness: Durations::new(BOUNDS_US),
            pings_received: 0.into(),
            stalls: 0.into(),
            deaths: Default::default(),
            last_cause: 0.into(),
            returns: 0.into(),
            restarts: 0.into(),
            reload_failed: false.into(),
            drop_counters: Mutex::default(),
        }
    }
}

impl Meter {
    pub fn count_ping(&self) {
        self.pings_received.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_stall(&self) {
        self.stalls.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_return(&self) {
        self.returns.fetch_add(1, Relaxed);
    }

    pub fn note_reload(&self, failed: bool) {
        self.reload_failed.store(failed, Relaxed);
    }

    pub fn count_restart(&self) {
        self.restarts.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_verdict(&self, verdict: &Verdict) {
        match verdict.kind {
            VerdictKind::Dead => {
                let cause = verdict.evidence.cause().unwrap_or(Cause::Timeout) as usize;
                self.last_cause.store(cause, Relaxed);
                self.deaths[cause].fetch_add(1, Relaxed);
            }
            VerdictKind::Alive => self.count_return(),
            VerdictKind::Restarted => self.count_restart(),
            VerdictKind::Dismissed => {}
        }
    }

    /// That of the latest death.
    pub(crate) fn last_cause(&self) -> Cause {
        Cause::ALL[self.last_cause.load(Relaxed)]
    }

    pub fn add_drop_counter(&self, queue: &'static str, count: impl Fn() -> u64 + Send + 'static) {
        lock(&self.drop_counters).push(DropCounter { queue, count: Box::new(count) });
    }

    /// Writes the metrics that every role has.
    pub fn render<'a>(&self, text: &mut MetricsText, dead: impl IntoIterator<Item = DeadPeer<'a>>) {
        let mut family = text.family("peer_dead", "1 for each peer that is declared dead now.");
        for DeadPeer { id, cause } in dead {
            family.sample(&[("peer", id), ("cause", cause.name())], 1);
        }
        let mut family = text.family("deaths_total", "Verdicts that a peer is dead.");
        for (cause, count) in Cause::ALL.iter().zip(&self.deaths) {
            family.sample(&[("cause", cause.name())], count.load(Relaxed));
        }
        for (name, help, count) in [
            ("returns_total", "Times that a dead peer came back.", &self.returns),
            ("restarts_total", "Times that a peer's generation rose.", &self.restarts),
            ("pings_received_total", "Heartbeats that peers sent here.", &self.pings_received),
            ("observer_stalls_total", "Checks that ran much later than planned.", &self.stalls),
        ] {
            text.single(name, help, count.load(Relaxed));
        }
        let failed = u8::from(self.reload_failed.load(Relaxed));
        text.single("reload_failed", "1 if the last reload met a bad file.", failed);
        self.round_trips.render(text, "round_trip_seconds", "From a ping to its ack.");
        self.wake_lateness.render(text, "wake_late_seconds", "How late each check woke.");
        let mut family = text.family("dropped_events_total", "Events lost to a slow consumer.");
        for DropCounter { queue, count } in lock(&self.drop_counters).iter() {
            family.sample(&[("queue", queue)], count());
        }
    }
}
