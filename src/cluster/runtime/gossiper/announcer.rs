//! Tells the log, hooks and subscribers of a change in a member's status.

use super::handle::MembershipHandle;
use crate::cluster::protocol::membership::{MemberInfo, Status};
use crate::detect::{Evidence, Sinks, Verdict, VerdictKind};
use crate::eventlog::{Event, Importance};
use crate::os::clock::Stamp;

/// Reports every status change: deaths and returns as verdicts, and the rest as log events.
pub(crate) struct Announcer {
    sinks: Sinks,
    membership: MembershipHandle,
}

impl Announcer {
    pub(crate) fn new(sinks: Sinks, membership: MembershipHandle) -> Self {
        Self { sinks, membership }
    }

    /// `before` is `None` for a member that was unknown.
    pub(crate) fn announce(&self, member: &MemberInfo, before: Option<Status>) {
        match (before, member.status) {
            (None, status) if status.is_live() => {
                self.log(member, Importance::Info, "member_joined")
            }
            (None, _) => self.log(member, Importance::Info, "member_known"),
            (_, Status::Dead) => self.declare(member, VerdictKind::Dead),
            (_, Status::Left) => self.log(member, Importance::Info, "member_left"),
            (_, Status::Retired) => self.log(member, Importance::Info, "member_retired"),
            (Some(Status::Dead), _) => self.declare(member, VerdictKind::Alive),
            (_, Status::Suspected) => self.log(member, Importance::Warning, "member_suspected"),
            (_, Status::Alive) => self.log(member, Importance::Info, "member_alive"),
        }
        self.membership.notify_subscribers(member);
    }

    fn declare(&self, member: &MemberInfo, kind: VerdictKind) {
        let peer = member.id.as_str().into();
        let verdict = Verdict { peer, at: Stamp::now(), kind, evidence: evidence_of(member) };
        self.sinks.verdicts.queue(&verdict);
        self.sinks.verdicts.wake();
    }

    /// Logs a change that is no verdict, with the same fields as one.
    fn log(&self, member: &MemberInfo, importance: Importance, name: &'static str) {
        let event = Event::now(name).peer(member.id.as_str());
        self.sinks.events.emit(importance, evidence_of(member).add_to(event));
    }
}

fn evidence_of(member: &MemberInfo) -> Evidence {
    Evidence::Cluster {
        generation: member.generation,
        node_key: member.node_key,
        status: member.status.name(),
        uid: member.uid.map(|uid| uid.to_string()),
        finding: member.finding.clone(),
    }
}
