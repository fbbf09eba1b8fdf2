//! The thread that owns the membership: it feeds it, and acts on what it says.

mod announcer;
mod calls;
mod handle;
mod resolver;
mod saver;
mod starter;
mod tethers;
mod watchers;

pub(crate) use handle::MembershipHandle;

use super::events;
use super::net::transport::Transport;
use super::reporter::Reporter;
use super::storage::folder::DataFolder;
use super::view::ViewPublisher;
use announcer::Announcer;
use calls::GossipCalls;
use crossbeam_channel::Receiver;
use handle::{GossipJob, GossipReply};
use kvnode_detector::detect::Settings;
use kvnode_detector::sinks::Sinks;
use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::membership::{
    MemberInfo, Membership, MembershipOutput, SaveUrgency, Status, View,
};
use kvnode_protocol::note::Note;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{self, Nanos};
use saver::MembershipSaver;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tethers::HeldTethers;
use watchers::Watchers;

/// What a gossiper is built from.
pub(crate) struct GossiperParts {
    pub membership: Membership,
    /// As the last run saved them.
    pub held_deaths: Vec<Uid>,
    pub view: ViewPublisher,
    pub folder: Arc<DataFolder>,
    pub transport: Arc<Transport>,
    pub reporter: Reporter,
    pub sinks: Sinks,
    /// `None` for no watchers.
    pub watcher_settings: Option<Settings>,
    /// Called when the membership has left the cluster, or has been made to.
    pub on_stop: fn(),
}

/// Runs the membership. After each input it publishes the view, then acts on the outputs, and only
/// then wakes the caller. A message that rests on unsaved state waits in the saver meanwhile.
pub(crate) struct Gossiper {
    membership: Membership,
    handle: MembershipHandle,
    jobs: Receiver<GossipJob>,
    view: ViewPublisher,
    saver: MembershipSaver,
    calls: GossipCalls,
    watchers: Watchers,
    tethers: HeldTethers,
    /// The watches and tethers that could not be started, as for lack of a thread.
    unstarted: Vec<MembershipOutput>,
    transport: Arc<Transport>,
    announcer: Announcer,
    reporter: Reporter,
    on_stop: fn(),
}

impl Gossiper {
    /// Takes the first step at once, so that a founder has its cluster before it serves anyone.
    pub(crate) fn new(parts: GossiperParts) -> io::Result<Self> {
        let (handle, jobs) = MembershipHandle::new(parts.view.reader(), events::start_feed()?);
        let counted = handle.events().clone();
        parts.sinks.meter.add_drop_counter("subscribers", move || counted.missed());
        let saver = MembershipSaver::new(
            parts.folder,
            handle.clone(),
            parts.reporter.clone(),
            parts.sinks.unsaved_commands.clone(),
        )?;
        let inbox = handle.clone();
        let on_verdict = move |verdict| inbox.queue_verdict(verdict);
        let watchers = Watchers::new(
            parts.watcher_settings,
            &parts.sinks,
            parts.transport.keyring().clone(),
            on_verdict,
        )?;
        let mut gossiper = Self {
            membership: parts.membership,
            transport: parts.transport.clone(),
            tethers: HeldTethers::new(parts.transport.clone()),
            calls: GossipCalls::new(handle.clone(), parts.transport, parts.reporter.clone()),
            announcer: Announcer::new(parts.sinks, handle.clone(), parts.held_deaths),
            handle,
            jobs,
            view: parts.view,
            saver,
            watchers,
            unstarted: Vec::new(),
            reporter: parts.reporter,
            on_stop: parts.on_stop,
        };
        gossiper.membership.tick(clock::stamp(), &|_| None);
        gossiper.act();
        gossiper.saver.wait();
        Ok(gossiper)
    }

    pub(crate) fn handle(&self) -> MembershipHandle {
        self.handle.clone()
    }

    pub(crate) fn run(mut self) {
        let mut next_tick = clock::now();
        while !self.handle.is_stopping() {
            let wait = Duration::from_nanos(next_tick.saturating_sub(clock::now()));
            let job = self.jobs.recv_timeout(wait);
            let now = clock::stamp();
            let mut reply = None;
            match job {
                Ok(GossipJob::Work(work)) => reply = Some(work(&mut self.membership, now)),
                Ok(GossipJob::Verdict(verdict)) => {
                    if let Some(report) = self.watchers.report(verdict) {
                        self.membership.watched(now, report);
                    }
                }
                Ok(GossipJob::Tether(owner, event)) => self.membership.tethered(now, owner, event),
                _ => {}
            }
            if now.mono >= next_tick {
                self.membership.tick(now, &|uid| self.watchers.last_ack(uid));
                self.calls.close_idle_connections();
                let unstarted = std::mem::take(&mut self.unstarted);
                self.unstarted =
                    unstarted.into_iter().filter(|it| self.start(it).is_err()).collect();
                next_tick = Nanos::MAX;
            }
            next_tick = next_tick.min(self.membership.next_tick(now.mono));
            self.act();
            match reply {
                Some(GossipReply { needs_saved_state: true, wake }) => self.saver.once_saved(wake),
                Some(GossipReply { wake, .. }) => wake(),
                None => {}
            }
        }
        // Releases those who still wait for an answer.
        self.jobs.try_iter().for_each(drop);
        drop(self.jobs);
        self.saver.save(&self.membership, &self.announcer, SaveUrgency::First);
    }

    fn act(&mut self) {
        let (urgency, outputs) = self.membership.take_outputs();
        if urgency == SaveUrgency::First {
            self.saver.save(&self.membership, &self.announcer, urgency);
        }
        let view = self.membership.view(clock::stamp());
        if urgency == SaveUrgency::First && store_depends_on(&self.handle.view(), &view) {
            self.saver.wait();
        }
        let holds_commands = self.membership.holds_commands();
        self.view.publish(view);
        self.saver.release();
        for output in outputs {
            match output {
                MembershipOutput::Send(address, message) if message.needs_saved_state() => {
                    let calls = self.calls.clone();
                    self.saver.once_saved(Box::new(move || _ = calls.converse(&address, message)));
                }
                MembershipOutput::Send(address, message) => {
                    if !self.calls.converse(&address, message) {
                        self.membership.call_not_made(clock::stamp(), &address);
                    }
                }
                MembershipOutput::LookUp(name) => self.calls.look_up(name),
                MembershipOutput::SendList(address) => self.calls.send_list(address),
                MembershipOutput::Watch(_) | MembershipOutput::Tether { .. } => {
                    if let Err(why) = self.start(&output) {
                        self.reporter
                            .note(Note::error("watch_failed", format!("{why}; trying again")));
                        self.unstarted.push(output);
                    }
                }
                MembershipOutput::Unwatch(uid) => {
                    self.unstarted.retain(
                        |it| !matches!(it, MembershipOutput::Watch(record) if record.uid == uid),
                    );
                    self.watchers.unwatch(uid);
                }
                MembershipOutput::Untether { watcher: uid, goodbye } => {
                    self.unstarted.retain(|it| !matches!(it, MembershipOutput::Tether { watcher, .. } if *watcher == uid));
                    let view = self.view.reader();
                    let wrap = |message| view.envelope(None, PeerBody::Membership(message));
                    self.tethers.release(uid, goodbye.map(wrap));
                }
                MembershipOutput::Changed(member, before) => {
                    self.look_up(&member);
                    self.announcer.status_changed(member, before, holds_commands);
                }
                MembershipOutput::Restarted(member) => {
                    self.look_up(&member);
                    self.announcer.restarted(member);
                }
                MembershipOutput::Isolation(own, reach) => self.announcer.isolation(own, reach),
                MembershipOutput::TagsChanged(member, before) => {
                    self.announcer.tags_changed(member, before)
                }
                MembershipOutput::Note(note) => self.reporter.note(note),
                MembershipOutput::Stop(failure) => {
                    self.handle.set_failure(failure);
                    self.handle.close_subscriptions();
                    (self.on_stop)();
                }
            }
        }
        let has_released = !holds_commands && self.announcer.release_commands();
        self.announcer.announce_returns();
        // After the outputs, so that no death is saved ahead of its command.
        let is_changed = has_released || urgency == SaveUrgency::Soon;
        let urgency = if is_changed { SaveUrgency::Soon } else { SaveUrgency::No };
        self.saver.save(&self.membership, &self.announcer, urgency);
    }

    /// Has a live member's addresses at hand, in case the name server fails.
    fn look_up(&self, member: &MemberInfo) {
        if let Ok(address) = member.address.parse()
            && member.uid.is_some()
            && member.status.is_live()
        {
            self.transport.addresses.expect(&address);
        }
    }

    /// Starts a watch or a tether.
    fn start(&mut self, output: &MembershipOutput) -> Result<(), String> {
        match output {
            MembershipOutput::Watch(record) => {
                let cluster = self.membership.sender().cluster;
                let addresses = self.transport.addresses.known(&record.address);
                let started = self.watchers.watch(record, cluster, addresses);
                started.map_err(|error| format!("cannot watch {}: {error}", record.id))
            }
            MembershipOutput::Tether { watcher, address, owner } => {
                let started = self.tethers.hold(*watcher, address.clone(), *owner);
                started.map_err(|error| format!("cannot hold a tether to {address}: {error}"))
            }
            _ => Ok(()),
        }
    }
}

/// Whether the store will act on the change in a way that a restart must not contradict: it takes
/// a cluster's data, writes under a node key, or stops waiting for a retired member.
fn store_depends_on(before: &View, after: &View) -> bool {
    let own_key = |view: &View| view.member(view.me).and_then(|own| own.node_key);
    let retired =
        |view: &View| view.members.iter().filter(|member| member.status == Status::Retired).count();
    before.cluster != after.cluster
        || own_key(before) != own_key(after)
        || retired(before) != retired(after)
}
