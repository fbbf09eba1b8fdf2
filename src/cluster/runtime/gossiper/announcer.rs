//! Tells the log, hooks and subscribers of what happens to members.

use super::handle::MembershipHandle;
use crate::runtime::events::MemberEvent;
use kvnode_detector::detect::{Evidence, Verdict, VerdictKind};
use kvnode_detector::eventlog::{Event, Importance, name};
use kvnode_detector::sinks::Sinks;
use kvnode_protocol::membership::{MemberInfo, Reach, Status, View};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock;
use kvnode_support::os::clock::Stamp;
use kvnode_values::cause::Cause;
use kvnode_values::tags::Tags;
use std::collections::BTreeSet;

/// Reports deaths and returns as verdicts, and every other change as a log event. Subscribers get
/// both.
pub(crate) struct Announcer {
    sinks: Sinks,
    membership: MembershipHandle,
    /// The deaths whose command has not been run, since this node may be the one that is cut off.
    held: Vec<HeldDeath>,
    /// Those that the last run still held. Each is declared again when its member is first shown.
    held_before: Vec<Uid>,
    /// The ids whose last command was for a death. A command knows a member only by its id.
    told_dead: BTreeSet<String>,
}

/// A death by silence, and whose it is: two members can have had one id.
struct HeldDeath {
    uid: Option<Uid>,
    verdict: Verdict,
}

impl Announcer {
    pub(crate) fn new(sinks: Sinks, membership: MembershipHandle, held_before: Vec<Uid>) -> Self {
        Self { sinks, membership, held: Vec::new(), held_before, told_dead: BTreeSet::new() }
    }

    pub(super) fn held_deaths(&self) -> Vec<Uid> {
        let held = self.held.iter().filter_map(|held| held.uid);
        held.chain(self.held_before.iter().copied()).collect()
    }

    /// `before` is `None` for a member that was unknown. While this node `holds_commands`, a death by
    /// silence runs none, and nor does the return that undoes it.
    pub(crate) fn status_changed(
        &mut self,
        member: MemberInfo,
        before: Option<Status>,
        holds_commands: bool,
    ) {
        let is_its = |held: &HeldDeath| held.uid == member.uid && *held.verdict.peer == member.id;
        let held = self.held.iter().position(is_its).map(|at| self.held.remove(at));
        let inherited = self.held_before.extract_if(.., |uid| member.uid == Some(*uid)).count() > 0;
        let was_held = held.is_some();
        if (was_held || inherited) && self.is_retired_without_goodbye(&member) {
            self.release(&held.map_or(verdict_on(&member, VerdictKind::Dead), |it| it.verdict));
        }
        let log = |importance, name| self.log(&member, importance, name);
        let before =
            before.or((inherited && member.status == Status::Dead).then_some(Status::Alive));
        let event = match (before, member.status) {
            (None, status) if status.is_live() => log(Importance::Info, name::MEMBER_JOINED),
            (None, _) => log(Importance::Info, name::MEMBER_KNOWN),
            (_, Status::Dead) => {
                let is_silent =
                    matches!(View::cause_of(&member), Some(Cause::Timeout | Cause::Counter));
                let is_held = inherited || (holds_commands && is_silent);
                let verdict = self.declare(&member, VerdictKind::Dead, !is_held);
                let event = event_of(&member, verdict.name(), verdict.at);
                self.held.extend(is_held.then_some(HeldDeath { uid: member.uid, verdict }));
                event
            }
            (_, Status::Left) => log(Importance::Info, name::MEMBER_LEFT),
            (_, Status::Retired) => log(Importance::Info, name::MEMBER_RETIRED),
            (Some(Status::Dead), _) => {
                let verdict = self.declare(&member, VerdictKind::Alive, !was_held);
                event_of(&member, verdict.name(), verdict.at)
            }
            (_, Status::Suspected) => log(Importance::Warning, name::MEMBER_SUSPECTED),
            _ => log(Importance::Info, name::MEMBER_ALIVE),
        };
        // No command has run for one that is first shown beside its successor.
        let is_past =
            before.is_none() && member.status == Status::Dead && self.is_id_live(&member.id);
        if member.status == Status::Dead && !is_past && !self.held.iter().any(is_its) {
            self.told_dead.insert(member.id.clone());
        } else if before == Some(Status::Dead) && member.status.is_live() && !was_held {
            self.told_dead.remove(&member.id);
        }
        self.membership.notify_subscribers(&member);
        self.publish(event);
    }

    /// It did die, then, unlike an ephemeral member that stopped behind the partition.
    fn is_retired_without_goodbye(&self, member: &MemberInfo) -> bool {
        let is_unclean =
            |uid| self.membership.view().peer(uid).is_some_and(|it| !it.has_left_cleanly);
        member.status == Status::Retired && member.uid.is_some_and(is_unclean)
    }

    fn is_id_live(&self, id: &str) -> bool {
        self.membership.view().members.iter().any(|it| it.id == id && it.status.is_live())
    }

    /// Runs the command for a return that no verdict tells of: by way of `left`, or as a new member with
    /// the dead one's id.
    pub(crate) fn announce_returns(&mut self) {
        if self.told_dead.is_empty() {
            return;
        }
        let view = self.membership.view();
        let mut told_dead = std::mem::take(&mut self.told_dead);
        for member in view.members.iter().filter(|it| it.status.is_live()) {
            if told_dead.remove(&member.id) {
                self.run_command(&verdict_on(member, VerdictKind::Alive));
            }
        }
        // Guests that are forgotten drop out.
        self.told_dead = view.members.iter().filter_map(|it| told_dead.take(&it.id)).collect();
    }

    /// Runs the commands for the held deaths, all of which still hold. False if there are none.
    pub(crate) fn release_commands(&mut self) -> bool {
        let has_any = !self.held.is_empty();
        std::mem::take(&mut self.held).iter().for_each(|held| self.release(&held.verdict));
        has_any
    }

    fn release(&mut self, verdict: &Verdict) {
        self.run_command(verdict);
        self.told_dead.insert(verdict.peer.to_string());
    }

    fn run_command(&self, verdict: &Verdict) {
        self.sinks.verdicts.queue_command_only(verdict);
        self.sinks.verdicts.wake();
    }

    pub(crate) fn isolation(&self, own: MemberInfo, reach: Reach) {
        let Reach { heard, members } = reach;
        let (at, text) = (clock::stamp(), format!("this node hears {heard} of {members} members"));
        let (importance, name, text) = match reach.is_isolated() {
            true => (Importance::Warning, name::ISOLATED, format!("isolated: {text}")),
            false => {
                (Importance::Info, name::ISOLATION_ENDED, format!("no longer isolated: {text}"))
            }
        };
        let event =
            Event::new(name, at).number("heard", heard as u64).number("members", members as u64);
        self.sinks.events.emit(importance, event.notice(text));
        self.publish(event_of(&own, name, at));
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

    fn declare(&self, member: &MemberInfo, kind: VerdictKind, with_command: bool) -> Verdict {
        let verdict = verdict_on(member, kind);
        if with_command {
            self.sinks.verdicts.queue(&verdict);
        } else {
            self.sinks.verdicts.queue_without_command(&verdict);
        }
        self.sinks.verdicts.wake();
        verdict
    }

    /// Logs a change that is no verdict, with the same fields as one.
    fn log(&self, member: &MemberInfo, importance: Importance, name: &'static str) -> MemberEvent {
        let at = clock::stamp();
        let event = Event::new(name, at).peer(member.id.as_str()).tags(&member.tags);
        self.sinks.events.emit(importance, evidence_of(member).add_to(event));
        event_of(member, name, at)
    }
}

fn verdict_on(member: &MemberInfo, kind: VerdictKind) -> Verdict {
    let (peer, tags) = (member.id.as_str().into(), member.tags.clone());
    Verdict { peer, tags, at: clock::stamp(), kind, evidence: evidence_of(member) }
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
