//! Verdicts, and the evidence for them.

use super::monitor::Transition;
use crate::eventlog::{Event, name};
use kvnode_support::os::clock::{Nanos, Stamp};
use kvnode_values::cause::{Cause, Finding};
use kvnode_values::tags::Tags;
use std::sync::Arc;

/// What a detector has concluded about a peer. A timing thread builds one without allocating.
#[derive(Clone, Debug)]
pub struct Verdict {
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
pub enum VerdictKind {
    Dead,
    /// It was declared dead, and answers again.
    Alive,
    /// Another process answers under its name, so what the old one held is lost.
    Restarted,
    /// It is this worker's leader, and has given this worker up.
    Dismissed,
}

/// What a verdict is based on.
#[derive(Clone, Debug, PartialEq)]
pub enum Evidence {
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
    pub fn name(&self) -> &'static str {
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
            Self::Cluster { finding, .. } => finding.as_ref().map(|finding| finding.cause),
        }
    }

    /// Adds its fields to a line of the log.
    pub fn add_to(&self, event: Event) -> Event {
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
