//! How verdicts reach the log, callbacks, commands and the membership.

use crate::detect::Verdict;
use crate::eventlog::{Discard, Importance, Log, Sink};
use crate::metrics::Meter;
use kvnode_support::queue::backlog::Backlog;
use std::sync::Arc;

/// A consumer of verdicts. Timing threads call it, so it must never block.
pub trait VerdictSink: Send + Sync {
    /// Queues a verdict, without the system call that wakes the consumer.
    fn queue(&self, verdict: &Verdict);

    /// The same, but the user's command is not to run for it yet.
    fn queue_without_command(&self, verdict: &Verdict) {
        self.queue(verdict);
    }

    /// Queues the user's command for such a verdict after all.
    fn queue_command_only(&self, _: &Verdict) {}

    /// Wakes the consumer if anything was queued.
    fn wake(&self);
}

impl VerdictSink for Log {
    fn queue(&self, verdict: &Verdict) {
        self.record(Importance::Vital, verdict.to_event());
    }

    fn wake(&self) {
        self.flush();
    }
}

impl VerdictSink for Discard {
    fn queue(&self, _: &Verdict) {}

    fn wake(&self) {}
}

/// Where a detector reports to. Nothing reads `events` to learn a verdict.
#[derive(Clone)]
pub struct Sinks {
    /// Takes heartbeats, warnings and changes of connection.
    pub events: Arc<dyn Sink>,
    pub verdicts: Arc<dyn VerdictSink>,
    pub meter: Arc<Meter>,
    /// Nothing may record a verdict as dealt with before these are in the data folder.
    pub unsaved_commands: Arc<Backlog>,
}

impl Sinks {
    /// With a new meter, which counts each verdict.
    pub fn new(events: Arc<dyn Sink>, verdicts: Arc<dyn VerdictSink>) -> Self {
        let meter = Arc::<Meter>::default();
        let verdicts = Arc::new(Counted { meter: meter.clone(), next: verdicts });
        Self { events, verdicts, meter, unsaved_commands: Arc::default() }
    }

    /// For a detector inside another program, which has no log.
    pub fn without_log(verdicts: impl VerdictSink + 'static) -> Self {
        Self::new(Arc::new(Discard), Arc::new(verdicts))
    }
}

/// Counts verdicts on their way to a consumer.
struct Counted {
    meter: Arc<Meter>,
    next: Arc<dyn VerdictSink>,
}

impl VerdictSink for Counted {
    fn queue(&self, verdict: &Verdict) {
        self.meter.count_verdict(verdict);
        self.next.queue(verdict);
    }

    fn queue_without_command(&self, verdict: &Verdict) {
        self.meter.count_verdict(verdict);
        self.next.queue_without_command(verdict);
    }

    fn queue_command_only(&self, verdict: &Verdict) {
        self.next.queue_command_only(verdict);
    }

    fn wake(&self) {
        self.next.wake();
    }
}
