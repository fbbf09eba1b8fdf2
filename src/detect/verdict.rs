//! Verdicts, and how they reach the log, callbacks, hooks and the membership.

use super::meter::Meter;
use super::monitor::Transition;
use crate::base::{backlog::Backlog, tags::Tags};
use crate::eventlog::{Discard, Event, Importance, Log, Sink, name};
use crate::os::clock::{Nanos, Stamp};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What a detector has concluded about a peer. A timing thread builds one without allocating.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub peer: Arc<str>,
    /// The peer's.
    pub tags: Tags,
    /// When it was reached.
    pub at: Stamp,
    pub kind: VerdictKind,
    pub evidence: Evidence,
}

/// What a verdict says of the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VerdictKind {
    Dead,
    /// It was declared dead, and answers again.
    Alive,
    /// Another process answers under its name, so what the old one held is lost.
    Restarted,
    /// It is this worker's leader, and has given this worker up.
    Dismissed,
}

/// Why a peer is taken for dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// No heartbeat came before the deadline.
    Timeout,
    /// Its connection closed, and no new one could be made.
    Refused,
    /// Another node answers in its place.
    Replaced,
    /// Its heartbeat counter, which gossip spreads, stood still.
    Counter,
}

impl Cause {
    pub(crate) const ALL: [Self; 4] = [Self::Timeout, Self::Refused, Self::Replaced, Self::Counter];

    /// As in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Refused => "refused",
            Self::Replaced => "replaced",
            Self::Counter => "counter",
        }
    }
}

/// Why a member is suspected or dead, as that was when it became so.
#[cfg(feature = "cluster")]
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Finding {
    pub cause: Cause,
    /// The ids of the members that saw it.
    pub seen_by: Vec<String>,
    /// For how long nothing had been heard of it.
    pub silence_us: u64,
}

/// What a verdict is based on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Evidence {
    /// No heartbeat came for `silence`. The check ran `overshoot` after the deadline, and
    /// `wake_late` after the time that it was planned for.
    Silence { silence: Nanos, overshoot: Nanos, wake_late: Nanos },
    /// The peer's process was found gone, `silence` after its last heartbeat.
    Crash { cause: Cause, silence: Nanos },
    /// A heartbeat came `dead_for` after the death was declared.
    Heartbeat { dead_for: Nanos },
    /// A worker's generation changed.
    Generation { previous: u64, current: u64 },
    /// A leader says that it gave this worker up, at this time on its wall clock.
    Dismissal { at_ms: u64 },
    /// The cluster changed a member's status.
    #[cfg(feature = "cluster")]
    Cluster {
        generation: u64,
        node_key: Option<u32>,
        status: &'static str,
        uid: Option<String>,
        address: Arc<str>,
        finding: Option<Arc<Finding>>,
    },
}

impl Verdict {
    /// On a peer that has no tags.
    pub(crate) fn new(peer: Arc<str>, at: Stamp, kind: VerdictKind, evidence: Evidence) -> Self {
        Self { peer, tags: Tags::default(), at, kind, evidence }
    }

    /// The verdict for a monitor's transition, found by a check that woke `wake_late` late.
    pub(crate) fn of(transition: Transition, peer: Arc<str>, at: Stamp, wake_late: Nanos) -> Self {
        match transition {
            Transition::Dead { silence, overshoot } => {
                let evidence = Evidence::Silence { silence, overshoot, wake_late };
                Self::new(peer, at, VerdictKind::Dead, evidence)
            }
            Transition::Alive { dead_for } => {
                let evidence = Evidence::Heartbeat { dead_for };
                Self::new(peer, at, VerdictKind::Alive, evidence)
            }
        }
    }

    /// That of its event in the log.
    pub(crate) fn name(&self) -> &'static str {
        match self.kind {
            VerdictKind::Dead => name::DECLARED_DEAD,
            VerdictKind::Alive => name::DECLARED_ALIVE,
            VerdictKind::Restarted => name::WORKER_RESTARTED,
            VerdictKind::Dismissed => name::WORKER_DISMISSED,
        }
    }

    /// Its line in the log.
    pub(crate) fn to_event(&self) -> Event {
        let event = Event::new(self.name(), self.at).peer(self.peer.clone()).tags(&self.tags);
        self.evidence.add_to(event)
    }
}

impl Evidence {
    /// Why the peer is taken for dead, if it is.
    pub(crate) fn cause(&self) -> Option<Cause> {
        match self {
            Self::Silence { .. } => Some(Cause::Timeout),
            Self::Crash { cause, .. } => Some(*cause),
            Self::Heartbeat { .. } | Self::Generation { .. } | Self::Dismissal { .. } => None,
            #[cfg(feature = "cluster")]
            Self::Cluster { finding, .. } => finding.as_ref().map(|finding| finding.cause),
        }
    }

    /// Adds its fields to a line of the log.
    pub(crate) fn add_to(&self, event: Event) -> Event {
        match self {
            &Self::Silence { silence, overshoot, wake_late } => event
                .micros("overshoot_us", overshoot)
                .micros("wake_late_us", wake_late)
                .micros("silence_us", silence)
                .cause(Cause::Timeout.name()),
            &Self::Crash { cause, silence } => {
                event.micros("silence_us", silence).cause(cause.name())
            }
            &Self::Dismissal { at_ms } => event.number("dismissed_ms", at_ms),
            &Self::Heartbeat { dead_for } => event.micros("dead_for_us", dead_for),
            &Self::Generation { previous, current } => {
                event.number("generation", current).number("previous_generation", previous)
            }
            #[cfg(feature = "cluster")]
            Self::Cluster { generation, node_key, status, uid, address, finding } => {
                let mut event = event.number("generation", *generation);
                event.address = Some(address.clone());
                if let Some(node_key) = *node_key {
                    event = event.number("node_key", node_key.into());
                }
                if let Some(finding) = finding {
                    event = event.number("silence_us", finding.silence_us);
                    event = event.cause(finding.cause.name()).with("seen_by", &finding.seen_by);
                }
                event.with("status", status).with("uid", uid)
            }
        }
    }
}

/// A consumer of verdicts. Timing threads call it, so it must never block.
pub(crate) trait VerdictSink: Send + Sync {
    /// Queues a verdict, without the system call that wakes the consumer.
    fn queue(&self, verdict: &Verdict);

    /// The same, but the user's command is not to run for it yet.
    #[cfg(feature = "cluster")]
    fn queue_without_command(&self, verdict: &Verdict) {
        self.queue(verdict);
    }

    /// Queues the user's command for such a verdict after all.
    #[cfg(feature = "cluster")]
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
pub(crate) struct Sinks {
    /// Takes heartbeats, warnings and changes of connection.
    pub events: Arc<dyn Sink>,
    pub verdicts: Arc<dyn VerdictSink>,
    pub meter: Arc<Meter>,
    /// Nothing may record a verdict as dealt with before these are in the data folder.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    pub unsaved_commands: Arc<Backlog>,
}

impl Sinks {
    /// With a new meter, which counts each verdict.
    pub(crate) fn new(events: Arc<dyn Sink>, verdicts: Arc<dyn VerdictSink>) -> Self {
        let meter = Arc::<Meter>::default();
        let verdicts = Arc::new(Counted { meter: meter.clone(), next: verdicts });
        Self { events, verdicts, meter, unsaved_commands: Arc::default() }
    }

    /// For a detector inside another program, which has no log.
    pub(crate) fn without_log(verdicts: impl VerdictSink + 'static) -> Self {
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

    #[cfg(feature = "cluster")]
    fn queue_without_command(&self, verdict: &Verdict) {
        self.meter.count_verdict(verdict);
        self.next.queue_without_command(verdict);
    }

    #[cfg(feature = "cluster")]
    fn queue_command_only(&self, verdict: &Verdict) {
        self.next.queue_command_only(verdict);
    }

    fn wake(&self) {
        self.next.wake();
    }
}
