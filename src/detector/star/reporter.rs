//! Takes what happens in the leader's table to the log, the verdict sinks, the subscribers and the
//! saver.

use super::changes::WorkerChange;
use super::saver::SaverInbox;
use super::table::{Subject, WorkerEvent};
use crate::detect::{Evidence, Verdict, VerdictKind};
use crate::eventlog::{Event, Importance, name};
use crate::sinks::Sinks;
use kvnode_support::os::clock::{Nanos, Stamp};
use kvnode_support::queue::event_feed::EventFeed;
use kvnode_values::cause::Cause;
use kvnode_values::millis::Millis;
use std::sync::Arc;

/// Where a leader reports to. Nothing here waits, so it is called under the table's lock.
pub(super) struct LeaderReporter {
    pub sinks: Sinks,
    pub changes: Arc<EventFeed<WorkerChange>>,
    pub saver: Option<Arc<SaverInbox>>,
    pub timeout: Nanos,
}

impl LeaderReporter {
    /// `wake_late` is how late the check woke that found this; 0 if no check did.
    pub(super) fn record(
        &self,
        at: Stamp,
        worker: Subject,
        happened: WorkerEvent,
        wake_late: Nanos,
    ) {
        let Sinks { events, verdicts, .. } = &self.sinks;
        let Subject { id, generation, tags } = worker;
        let event = |name| Event::new(name, at).peer(id.clone());
        let publish = |name, cause| {
            let (id, tags) = (id.clone(), tags.clone());
            self.changes.publish(WorkerChange { name, at, id, generation, tags, cause });
        };
        let announce = |event: Event| {
            publish(event.name, None);
            events.record(Importance::Info, event.tags(tags));
        };
        let declare = |verdict: Verdict| {
            publish(verdict.name(), verdict.evidence.cause());
            verdicts.queue(&Verdict { tags: tags.clone(), ..verdict });
        };
        match happened {
            WorkerEvent::Heartbeat => events.record(Importance::Heartbeat, event("hb_ping_recv")),
            WorkerEvent::Registered { generation } => {
                announce(event(name::WORKER_REGISTERED).with("generation", generation));
            }
            WorkerEvent::StatedGeneration { .. } => {}
            WorkerEvent::TagsChanged => announce(event(name::WORKER_TAGS_CHANGED)),
            WorkerEvent::Left => announce(event(name::WORKER_LEFT)),
            WorkerEvent::Restarted { from, to } => {
                let evidence = Evidence::Generation { previous: from, current: to };
                declare(Verdict::new(id.clone(), at, VerdictKind::Restarted, evidence));
            }
            WorkerEvent::Expired(death) => declare(Verdict::of(death, id.clone(), at, wake_late)),
            WorkerEvent::Crashed { silence } => {
                let evidence = Evidence::Crash { cause: Cause::Refused, silence };
                declare(Verdict::new(id.clone(), at, VerdictKind::Dead, evidence));
            }
            WorkerEvent::SlowInterval { interval } => {
                let interval_ms = Millis::from_nanos(interval);
                let timeout_ms = Millis::from_nanos(self.timeout);
                let message = format!(
                    "worker {id} pings every {interval_ms} ms, over a third of the {timeout_ms} ms \
                     timeout; shorten its interval or raise the timeout"
                );
                let warning =
                    event("worker_interval_too_long").with("worker_interval_ms", interval_ms);
                events.record(Importance::Warning, warning.notice(message));
            }
        }
        // After the verdict, so that the saver finds it queued and waits for it.
        if let Some(saver) = &self.saver {
            saver.record(at, worker, &happened);
        }
    }

    /// What each check looks at beside the table.
    pub(super) fn watch_disk(&self, at: Stamp) {
        if let Some(event) = self.saver.as_ref().and_then(|saver| saver.newly_hung(at)) {
            self.sinks.events.record(Importance::Vital, event);
        }
    }

    /// Wakes the consumers, once the lock is free.
    pub(super) fn flush(&self) {
        self.sinks.events.flush();
        self.sinks.verdicts.wake();
        self.changes.flush();
        if let Some(saver) = &self.saver {
            saver.flush();
        }
    }
}
