//! The thread that owns the membership: it feeds it, and acts on what it says.

use super::http;
use super::net::transport::CallError;
use super::node::Node;
use super::watchers::{Sighting, Watchers};
use crate::base::{notifier::Notifier, thread::lock};
use crate::cluster::protocol::envelope::PeerBody;
use crate::cluster::protocol::membership::{
    MemberInfo, Membership, MembershipMessage, MembershipOutput, SaveUrgency, SavedMembership,
    SenderId, Status, TICK,
};
use crate::cluster::protocol::note::Note;
use crate::detect::{Evidence, Verdict, VerdictKind};
use crate::eventlog::{Class, Event};
use crate::os::clock::{self, Nanos, SECOND, Stamp};
use crate::wire::client::Address;
use crossbeam_channel::{Receiver, bounded};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

pub const QUEUED_JOBS: usize = 4096;
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs after the view is published. Its argument says whether what had to be saved was.
type Release = Box<dyn FnOnce(bool)>;
type Work = Box<dyn FnOnce(&mut Membership, Stamp) -> Release + Send>;

pub enum Job {
    Work(Work),
    Sighting(Sighting),
}

impl Node {
    /// Runs `work` on the gossiper's thread. `None` if the node is stopping or swamped.
    pub fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Membership, Stamp) -> T + Send + 'static,
    ) -> Option<(T, bool)> {
        let (sender, result) = bounded(1);
        let work: Work = Box::new(move |membership, now| {
            let result = work(membership, now);
            Box::new(move |saved| drop(sender.send((result, saved))))
        });
        self.gossip.try_send(Job::Work(work)).ok()?;
        result.recv().ok()
    }

    /// Gives the membership a peer's message, and returns its reply.
    pub fn hear(
        &self,
        from: SenderId,
        via: Option<Address>,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        let (reply, saved) =
            self.ask(move |membership, now| membership.receive(now, from, via.as_ref(), message))?;
        reply.filter(|reply| saved || !needs_saved_state(reply))
    }

    fn note_refusal(&self, by: Address, why: String) {
        if self.transport.may_complain() {
            self.note(Note::error("peer_refused", format!("{by} refused us: {why}")));
        }
        self.ask(move |membership, _| membership.refused(&by, why));
    }

    /// Holds a conversation on a thread of its own, so that a hung peer delays nothing.
    fn converse(self: &Arc<Self>, address: Address, opening: MembershipMessage) {
        let node = self.clone();
        let started = self.transport.spawn(address, move |transport, address| {
            let mut next = Some(opening);
            for _ in 0..3 {
                let Some(message) = next.take() else { return };
                match transport.call(
                    address,
                    &node.envelope(None, PeerBody::Membership(message)),
                    CALL_TIMEOUT,
                ) {
                    Ok(answer) => {
                        if let Some(PeerBody::Membership(reply)) = answer.body {
                            next = node.hear(answer.from, Some(address.clone()), reply);
                        }
                    }
                    Err(CallError::Refused(why)) => node.note_refusal(address.clone(), why),
                    Err(_) => {}
                }
            }
        });
        self.metrics.calls_dropped.fetch_add((!started).into(), Relaxed);
    }
}

fn needs_saved_state(message: &MembershipMessage) -> bool {
    matches!(
        message,
        MembershipMessage::Propose { .. }
            | MembershipMessage::Vote { .. }
            | MembershipMessage::Welcome { .. }
    )
}

fn evidence_of(member: &MemberInfo) -> Evidence {
    Evidence::Cluster {
        generation: member.generation,
        node_key: member.node_key,
        status: member.status.name(),
        uid: member.uid.map(|uid| uid.to_string()),
    }
}

pub struct Gossiper {
    node: Arc<Node>,
    membership: Membership,
    watchers: Watchers,
    /// Saves what is not urgent, so that a slow disk does not hold up a verdict.
    saver: Notifier<(u64, SavedMembership)>,
    saves: u64,
    unsaved: SaveUrgency,
    next_save: Nanos,
    on_stop: fn(),
}

impl Gossiper {
    /// Takes the first step at once, so that a founder has its cluster before it serves anyone.
    pub fn new(node: Arc<Node>, membership: Membership, on_stop: fn()) -> io::Result<Self> {
        let (saving, gossip) = (node.clone(), node.gossip.clone());
        // A failure here loses only the latest news of peers, and the next save tries again.
        let saver =
            Notifier::start(64, move |(serial, saved)| drop(saving.folder.save(serial, &saved)))?;
        let watchers =
            Watchers::new(&node, move |sighting| drop(gossip.send(Job::Sighting(sighting))))?;
        let mut gossiper = Self {
            node,
            membership,
            watchers,
            saver,
            saves: 0,
            unsaved: SaveUrgency::No,
            next_save: 0,
            on_stop,
        };
        gossiper.membership.tick(Stamp::now(), &|_| None);
        gossiper.act();
        Ok(gossiper)
    }

    pub fn run(mut self, jobs: Receiver<Job>) {
        let mut next_tick = clock::now();
        while !self.node.stopping.load(SeqCst) {
            let job =
                jobs.recv_timeout(Duration::from_nanos(next_tick.saturating_sub(clock::now())));
            let (now, mut release) = (Stamp::now(), None);
            match job {
                Ok(Job::Work(work)) => release = Some(work(&mut self.membership, now)),
                Ok(Job::Sighting(seen)) if self.watchers.is_current(&seen) => {
                    self.membership.watched(now, seen.uid, seen.generation, seen.silent);
                }
                _ => {}
            }
            if now.mono >= next_tick {
                self.membership.tick(now, &|uid| self.watchers.last_ack(uid));
                self.node.transport.close_idle();
                next_tick = self.membership.next_round().unwrap_or(Nanos::MAX).min(now.mono + TICK);
            }
            let saved = self.act();
            release.into_iter().for_each(|release| release(saved));
        }
        // Releases those who still wait for an answer.
        jobs.try_iter().for_each(drop);
        drop(jobs);
        let _ = self.node.folder.save(self.saves + 1, &self.membership.saved(clock::now()));
    }

    /// False while something that had to be saved first is not.
    fn act(&mut self) -> bool {
        let (save, outputs) = self.membership.take_outputs();
        let saved = self.save(save);
        *lock(&self.node.view) = Arc::new(self.membership.view(Stamp::now()));
        for output in outputs {
            match output {
                MembershipOutput::Send(_, message) if !saved && needs_saved_state(&message) => {}
                MembershipOutput::Send(address, message) => self.node.converse(address, message),
                MembershipOutput::SendList(address) => self.send_list(address),
                MembershipOutput::Watch(record) => {
                    if let Err(error) = self.watchers.watch(&record) {
                        self.node.note(Note::error(
                            "watch_failed",
                            format!("cannot watch {}: {error}", record.id),
                        ));
                    }
                }
                MembershipOutput::Unwatch(uid) => self.watchers.unwatch(uid),
                MembershipOutput::Changed(member, before) => self.announce(member, before),
                MembershipOutput::Note(note) => self.node.note(note),
                MembershipOutput::Stop(failure) => {
                    *lock(&self.node.failure) = failure;
                    lock(&self.node.subscribers).clear();
                    (self.on_stop)();
                }
            }
        }
        saved
    }

    fn save(&mut self, fresh: SaveUrgency) -> bool {
        let now = clock::now();
        self.unsaved = self.unsaved.max(fresh);
        if self.unsaved != SaveUrgency::No && (fresh == SaveUrgency::First || now >= self.next_save)
        {
            let saved = self.membership.saved(now);
            (self.saves, self.next_save) = (self.saves + 1, now + SECOND);
            if self.unsaved == SaveUrgency::Soon {
                self.saver.push((self.saves, saved));
                self.saver.flush();
            } else if let Err(error) = self.node.folder.save(self.saves, &saved) {
                if fresh == SaveUrgency::First {
                    self.node.note(Note::error(
                        "storage_failed",
                        format!("cannot save member.json: {error}; no votes until it works"),
                    ));
                }
                return false;
            }
            self.unsaved = SaveUrgency::No;
        }
        self.unsaved != SaveUrgency::First
    }

    /// Guests get no token: anyone who can post a list can name an address.
    fn send_list(&self, guest: Address) {
        let list = self.node.view().list(false).to_string();
        self.node.transport.spawn(guest, move |_, guest| {
            let _ = http::HttpClient::new(guest.clone(), None, CALL_TIMEOUT).request(
                "POST",
                "/members",
                list.as_bytes(),
            );
        });
    }

    fn declare(&self, member: &MemberInfo, kind: VerdictKind) {
        let peer = member.id.as_str().into();
        let verdict = Verdict { peer, at: Stamp::now(), kind, evidence: evidence_of(member) };
        self.node.verdicts.declare(&verdict);
    }

    /// Logs a change that is no verdict, with the same fields as one.
    fn log(&self, member: &MemberInfo, class: Class, name: &'static str) {
        let event = Event::now(name).peer(member.id.as_str());
        self.node.sink.emit(class, evidence_of(member).add_to(event));
    }

    fn announce(&self, member: MemberInfo, before: Option<Status>) {
        match (before, member.status) {
            (None, status) if status.is_live() => self.log(&member, Class::Info, "member_joined"),
            (None, _) => self.log(&member, Class::Info, "member_known"),
            (_, Status::Dead) => self.declare(&member, VerdictKind::Dead),
            (_, Status::Left) => self.log(&member, Class::Info, "member_left"),
            (_, Status::Retired) => self.log(&member, Class::Info, "member_retired"),
            (Some(Status::Dead), _) => self.declare(&member, VerdictKind::Alive),
            (_, Status::Suspected) => self.log(&member, Class::Warning, "member_suspected"),
            (_, Status::Alive) => self.log(&member, Class::Info, "member_alive"),
        }
        // A subscriber that has fallen too far behind is cut off, which it can see.
        lock(&self.node.subscribers)
            .retain(|subscriber| subscriber.try_send(member.clone()).is_ok());
    }
}
