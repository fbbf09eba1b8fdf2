//! Getting into a cluster and getting a key, seen from both sides.

use super::discovery::{CallFailure, Discovery, DiscoveryAction, PeerAnswer, Place};
use super::message::{Applicant, MembershipMessage, SenderId};
use super::quorum::VoteOutcome;
use super::record::{MAX_ID_BYTES, News};
use super::{Membership, MembershipOutput, SaveUrgency};
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::text::clip;
use kvnode_values::time::{Nanos, Stamp};

impl Membership {
    fn applicant(&self) -> Applicant {
        Applicant {
            uid: self.table.me,
            id: self.config.id.clone(),
            address: self.config.address.clone(),
        }
    }

    pub(super) fn start_discovery(&mut self) {
        let expected = self.config.bootstrap_expect;
        self.discovery = Some(Discovery::new(self.applicant(), expected, &self.seeds));
    }

    pub(super) fn retry_join(&mut self, now: Stamp) {
        if self.table.own().record.key != 0 || !self.attempts.start_if_due(now.mono) {
            return;
        }
        match &mut self.discovery {
            Some(discovery) => {
                discovery.forget_the_gone(now.mono, &self.seeds);
                let addresses = discovery.addresses();
                self.call(addresses);
                self.look_up_seeds(now.mono);
                self.advance_discovery(now);
            }
            // A member that lost its key to an older one proposes a new key for itself.
            None => {
                let outcome = self.quorum.request_key(now.mono, &self.table, self.applicant());
                if let Some(reason) = self.apply_outcome(now.mono, outcome) {
                    self.wait(reason);
                }
            }
        }
    }

    /// Records why a node refused our call, to explain a join that waits.
    pub fn refused(&mut self, by: &Address, why: String) {
        if let Some(discovery) = &mut self.discovery {
            discovery.failed(by, CallFailure::Refused(why));
        }
    }

    /// Records that an address took no connection. It `is_closed` if its host said so.
    pub fn unreachable(&mut self, now: Stamp, address: &Address, is_closed: bool) {
        self.notice_stall(now.mono);
        self.dispute.note_call(&self.seeds, address, false);
        if let Some(discovery) = &mut self.discovery {
            discovery.failed(address, CallFailure::NoConnection { at: now.mono });
            self.join_when_all_have_answered(now);
        } else if is_closed {
            self.inquiries.note_refusal(&self.table, address, None);
            self.apply_changes(now, false);
        }
    }

    /// The first join request goes as soon as it may; the retry timer paces the rest.
    fn join_when_all_have_answered(&mut self, now: Stamp) {
        if !self.attempts.has_asked
            && self.discovery.as_ref().is_some_and(Discovery::knows_of_cluster)
        {
            self.advance_discovery(now);
        }
    }

    pub(super) fn call(&mut self, addresses: Vec<Address>) {
        let hello = MembershipMessage::Hello { caller: self.applicant() };
        let send = |address| MembershipOutput::Send(address, hello.clone());
        self.out.extend(addresses.into_iter().map(send));
    }

    fn hello_reply(&self, now: Nanos) -> MembershipMessage {
        let Self { seeds, discovery, .. } = self;
        let waiting = discovery.as_ref();
        MembershipMessage::HelloReply {
            id: self.config.id.clone(),
            key: self.table.own().record.key,
            peers: waiting
                .map_or(vec![], |it| [it.first_hand(seeds), it.listed(now, seeds)].concat()),
            unresolved: waiting.and(seeds.unresolved(now).next()).map(|seed| seed.name.clone()),
        }
    }

    fn advance_discovery(&mut self, now: Stamp) {
        let Some(discovery) = &self.discovery else { return };
        match discovery.next(now.mono, &self.seeds, self.attempts.members_tried()) {
            DiscoveryAction::RequestJoin(member) => {
                self.attempts.has_asked = true;
                let request = MembershipMessage::JoinRequest { applicant: self.applicant() };
                self.out.push(MembershipOutput::Send(member, request));
            }
            DiscoveryAction::Wait(reason) => self.wait(reason),
            DiscoveryAction::FoundCluster => {
                self.founder = true;
                let cluster = Uid::drawn(&mut self.rng);
                self.enter(now, cluster, 1, &[]);
            }
        }
    }

    fn wait(&mut self, reason: String) {
        self.out.extend(self.attempts.wait(reason).map(MembershipOutput::Note));
    }

    fn enter(&mut self, now: Stamp, cluster: Uid, key: u32, news: &[News]) {
        self.cluster = Some(cluster);
        self.discovery = None;
        self.table.edit(self.table.me, |record| record.joined_ms = now.wall_ms);
        self.learn(now.mono, news);
        self.take_key(now.mono, key);
        let event = if self.founder { "cluster_founded" } else { "cluster_joined" };
        self.out.push(MembershipOutput::Note(Note::info(
            event,
            format!("cluster {cluster}, node key {key}"),
        )));
    }

    pub(super) fn take_key(&mut self, now: Nanos, key: u32) {
        self.table.edit(self.table.me, |record| record.key = key);
        self.table.beat(now);
        self.attempts.waiting = None;
        self.save = SaveUrgency::First;
        self.broadcast(now, &[self.table.me]);
    }

    /// Returns why the applicant must wait, if it must.
    pub(super) fn apply_outcome(&mut self, now: Nanos, outcome: VoteOutcome) -> Option<String> {
        match outcome {
            VoteOutcome::Pending { ask, key, applicant, reason } => {
                for voter in ask {
                    self.out.push(MembershipOutput::Send(
                        voter,
                        MembershipMessage::Propose { key, applicant },
                    ));
                }
                return reason;
            }
            VoteOutcome::Refused(reason) => return Some(reason),
            VoteOutcome::Granted(applicant, key) if applicant.uid == self.table.me => {
                self.quorum.close(applicant.uid);
                self.take_key(now, key);
            }
            // Sent to the address that it advertises, so a node that nobody can call never joins.
            VoteOutcome::Granted(applicant, key) => {
                let news =
                    self.table.entries.values().map(|entry| self.table.news(now, entry)).collect();
                self.out.push(MembershipOutput::Send(
                    applicant.address,
                    MembershipMessage::Welcome { applicant: applicant.uid, key, news },
                ));
            }
        }
        None
    }

    /// A message between two nodes of which at least one has no cluster.
    pub(super) fn receive_join_message(
        &mut self,
        now: Stamp,
        from: SenderId,
        via: Option<&Address>,
        message: MembershipMessage,
    ) -> Option<MembershipMessage> {
        match (message, &mut self.discovery) {
            (MembershipMessage::Hello { caller }, discovery) => {
                if let Some(discovery) = discovery {
                    let new = discovery.called_by(now.mono, &self.seeds, caller);
                    self.call(new);
                }
                return Some(self.hello_reply(now.mono));
            }
            (MembershipMessage::HelloReply { id, key, peers, unresolved }, Some(discovery)) => {
                let answer = PeerAnswer {
                    at: now.mono,
                    uid: from.uid,
                    id: clip(&id, MAX_ID_BYTES).into(),
                    place: from.cluster.map(|cluster| Place { cluster, key }),
                    peers: peers.into_iter().collect(),
                    unresolved,
                };
                let new = discovery.answered(&self.seeds, via?, answer);
                self.call(new);
                self.join_when_all_have_answered(now);
            }
            (MembershipMessage::JoinRequest { applicant }, None)
                if (1..=MAX_ID_BYTES).contains(&applicant.id.len()) =>
            {
                if let Some(reason) = self.why_disputed() {
                    let reason = format!("{} takes no joins, and says: {reason}", self.config.id);
                    return Some(MembershipMessage::Wait { reason });
                }
                let address = applicant.address.clone();
                let outcome = self.quorum.request_key(now.mono, &self.table, applicant);
                let granted = matches!(outcome, VoteOutcome::Granted(..));
                let reason = match self.apply_outcome(now.mono, outcome) {
                    Some(reason) => reason,
                    None if granted => format!(
                        "the welcome is being sent to {address}; if it never comes, check --advertise"
                    ),
                    None => "the members have not yet agreed on a key".into(),
                };
                return Some(MembershipMessage::Wait { reason });
            }
            (MembershipMessage::Retired { .. }, Some(discovery)) => {
                discovery.failed(via?, CallFailure::Refused("it has been retired".into()))
            }
            // Whoever it is for, that member is not here.
            (MembershipMessage::Probe { .. }, Some(_)) => {
                return Some(MembershipMessage::OtherCluster);
            }
            (MembershipMessage::Wait { reason }, Some(_)) => self.wait(clip(&reason, 1024).into()),
            (MembershipMessage::Welcome { applicant, key, news }, Some(_))
                if applicant == self.table.me =>
            {
                self.enter(now, from.cluster?, key, &news);
            }
            _ => {}
        }
        None
    }
}
