//! Tells the log, hooks and subscribers of what happens to members.

use super::handle::MembershipHandle;
use crate::base::tags::Tags;
use crate::cluster::protocol::membership::{MemberInfo, Status};
use crate::cluster::runtime::events::MemberEvent;
use crate::detect::{Evidence, Sinks, Verdict, VerdictKind};
use crate::eventlog::{Event, Importance, name};
use crate::os::clock::Stamp;

/// Reports deaths and returns as verdicts, and every other change as a log event. Subscribers get
/// both.
pub(crate) struct Announcer {
    sinks: Sinks,
    membership: MembershipHandle,
}

impl Announcer {
    pub(crate) fn new(sinks: Sinks, membership: MembershipHandle) -> Self {
        Self { sinks, membership }
    }

    /// `before` is `None` for a member that was unknown.
    pub(crate) fn status_changed(&self, member: MemberInfo, before: Option<Status>) {
        let log = |importance, name| self.log(&member, importance, name);
        let event = match (before, member.status) {
            (None, status) if status.is_live() => log(Importance::Info, name::MEMBER_JOINED),
            (None, _) => log(Importance::Info, name::MEMBER_KNOWN),
            (_, Status::Dead) => self.declare(&member, VerdictKind::Dead),
            (_, Status::Left) => log(Importance::Info, name::MEMBER_LEFT),
            (_, Status::Retired) => log(Importance::Info, name::MEMBER_RETIRED),
            (Some(Status::Dead), _) => self.declare(&member, VerdictKind::Alive),
            (_, Status::Suspected) => log(Importance::Warning, name::MEMBER_SUSPECTED),
            (_, Status::Alive) => log(Importance::Info, name::MEMBER_ALIVE),
        };
        self.membership.notify_subscribers(&member);
        self.publish(event);
    }

    pub(crate) fn restarted(&self, member: MemberInfo) {
        self.sinks.meter.count_restart();
        self.publish(self.log(&member, Importance::Info, name::MEMBER_RESTARTED));
    }

    pub(crate) fn tags_changed(&self, member: MemberInfo, before: Tags) {
        let event = self.log(&member, Importance::Info, name::MEMBER_TAGS_CHANGED);
        self.publish(MemberEvent { previous_tags: Some(before), ..event });
    }

    fn publish(&self, event: MemberEvent) {
        self.membership.events().publish(event);
        self.membership.events().flush();
    }

    fn declare(&self, member: &MemberInfo, kind: VerdictKind) -> MemberEvent {
        let (peer, tags) = (member.id.as_str().into(), member.tags.clone());
        let verdict = Verdict { peer, tags, at: Stamp::now(), kind, evidence: evidence_of(member) };
        self.sinks.verdicts.queue(&verdict);
        self.sinks.verdicts.wake();
        event_of(member, verdict.name(), verdict.at)
    }

    /// Logs a change that is no verdict, with the same fields as one.
    fn log(&self, member: &MemberInfo, importance: Importance, name: &'static str) -> MemberEvent {
        let at = Stamp::now();
        let event = Event::new(name, at).peer(member.id.as_str()).tags(&member.tags);
        self.sinks.events.emit(importance, evidence_of(member).add_to(event));
        event_of(member, name, at)
    }
}

fn event_of(member: &MemberInfo, event: &'static str, at: Stamp) -> MemberEvent {
    MemberEvent { event, member: member.clone(), previous_tags: None, at, json: Default::default() }
}

fn evidence_of(member: &MemberInfo) -> Evidence {
    Evidence::Cluster {
        generation: member.generation,
        node_key: member.node_key,
        status: member.status.name(),
        uid: member.uid.map(|uid| uid.to_string()),
        address: member.address.as_str().into(),
        finding: member.finding.clone(),
    }
}
