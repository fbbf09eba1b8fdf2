//! Getting into a cluster and getting a key, seen from both sides.

use super::jury::Ruling;
use super::message::{Applicant, Message, Sender};
use super::record::{MAX_ID_BYTES, News};
use super::search::{Answer, Step};
use super::{Membership, Output, Save};
use crate::base::text::clip;
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::{MS, Nanos, Stamp};
use crate::wire::client::Address;

const RETRY: Nanos = 250 * MS;
/// Retries before a wait is worth telling the user of, or another member is tried.
const PATIENT_ATTEMPTS: usize = 8;

impl Membership {
    fn applicant(&self) -> Applicant {
        Applicant {
            uid: self.table.me,
            id: self.config.id.clone(),
            address: self.config.address.clone(),
        }
    }

    pub(super) fn pursue_key(&mut self, now: Stamp) {
        if self.table.own().record.key != 0 || now.mono < self.next_attempt {
            return;
        }
        self.next_attempt = now.mono + RETRY;
        self.attempts += 1;
        match &self.search {
            Some(search) => {
                self.call(search.addresses());
                self.step(now);
            }
            // A member that lost its key to an elder puts its own case.
            None => {
                let ruling = self.jury.pledge(now.mono, &self.table, self.applicant());
                self.carry_out(now.mono, ruling).into_iter().for_each(|reason| self.wait(reason));
            }
        }
    }

    /// That node would not talk to us.
    pub fn refused(&mut self, by: &Address, why: String) {
        self.search.iter_mut().for_each(|search| search.refused(by, why.clone()));
    }

    fn call(&mut self, addresses: Vec<Address>) {
        let hello = Message::Hello { caller: self.applicant() };
        let others = addresses.into_iter().filter(|address| *address != self.config.address);
        self.out.extend(others.map(|address| Output::Send(address, hello.clone())));
    }

    fn step(&mut self, now: Stamp) {
        let Some(search) = &self.search else { return };
        match search.next(now.mono, &self.applicant(), self.attempts / PATIENT_ATTEMPTS) {
            Step::Pledge(member) => {
                self.out.push(Output::Send(member, Message::Pledge { applicant: self.applicant() }))
            }
            Step::Wait(reason) => self.wait(reason),
            Step::Found => {
                self.founder = true;
                let cluster = Uid::drawn(&mut self.rng);
                self.enter(now, cluster, 1, &[]);
            }
        }
    }

    fn wait(&mut self, reason: String) {
        let new = self.waiting.as_ref() != Some(&reason);
        if (new && self.attempts > PATIENT_ATTEMPTS) || self.attempts == PATIENT_ATTEMPTS {
            self.out.push(Output::Note(Note::warning(
                "join_waiting",
                format!("cannot join yet: {reason}"),
            )));
        }
        self.waiting = Some(reason);
    }

    fn enter(&mut self, now: Stamp, cluster: Uid, key: u32, news: &[News]) {
        (self.cluster, self.search) = (Some(cluster), None);
        self.table.edit(self.table.me, |record| record.joined_ms = now.wall_ms);
        self.learn(now.mono, news);
        self.take_key(now.mono, key);
        let event = if self.founder { "cluster_founded" } else { "cluster_joined" };
        self.out
            .push(Output::Note(Note::info(event, format!("cluster {cluster}, node key {key}"))));
    }

    pub(super) fn take_key(&mut self, now: Nanos, key: u32) {
        self.table.edit(self.table.me, |record| record.key = key);
        self.table.beat(now);
        (self.waiting, self.save) = (None, Save::First);
        self.broadcast(now, self.table.me);
    }

    /// Returns why the applicant must wait, if it must.
    pub(super) fn carry_out(&mut self, now: Nanos, ruling: Ruling) -> Option<String> {
        match ruling {
            Ruling::Open(proposals, reason) => {
                self.out.extend(
                    proposals.into_iter().map(|(juror, proposal)| Output::Send(juror, proposal)),
                );
                return reason;
            }
            Ruling::Granted(applicant, key) if applicant.uid == self.table.me => {
                self.jury.close(applicant.uid);
                self.take_key(now, key);
            }
            // Sent to the address that it advertises, so a node that nobody can call never joins.
            Ruling::Granted(applicant, key) => {
                let news =
                    self.table.entries.values().map(|entry| self.table.news(now, entry)).collect();
                self.out.push(Output::Send(
                    applicant.address,
                    Message::Welcome { applicant: applicant.uid, key, news },
                ));
            }
        }
        None
    }

    /// A message between two nodes of which at least one has no cluster.
    pub(super) fn hear_stranger(
        &mut self,
        now: Stamp,
        from: Sender,
        via: Option<&Address>,
        message: Message,
    ) -> Option<Message> {
        match (message, &mut self.search) {
            (Message::Hello { caller }, search) => {
                let fresh = search.as_mut().is_some_and(|search| search.add(&caller.address));
                let peers = search.as_ref().map_or(vec![], |search| search.addresses());
                self.call(fresh.then_some(caller.address).into_iter().collect());
                return Some(Message::Greeting {
                    id: self.config.id.clone(),
                    key: self.table.own().record.key,
                    peers,
                });
            }
            (Message::Greeting { id, key, peers }, Some(search)) => {
                let first = !search.knows_of_cluster(now.mono);
                search.answered(
                    via?,
                    Answer { at: now.mono, uid: from.uid, id, key: from.cluster.map(|_| key) },
                );
                let fresh = peers.into_iter().filter(|address| search.add(address)).collect();
                self.call(fresh);
                // Pledges are paced by the retry, all but the first.
                if first {
                    self.step(now);
                }
            }
            (Message::Pledge { applicant }, None)
                if (1..=MAX_ID_BYTES).contains(&applicant.id.len()) =>
            {
                let address = applicant.address.clone();
                let ruling = self.jury.pledge(now.mono, &self.table, applicant);
                let granted = matches!(ruling, Ruling::Granted(..));
                let reason = self.carry_out(now.mono, ruling).unwrap_or_else(|| match granted {
                    true => format!("the welcome is being sent to {address}; if it never comes, check --advertise"),
                    false => "the members have not yet agreed on a key".into(),
                });
                return Some(Message::Wait { reason });
            }
            (Message::Retired { .. }, Some(search)) => {
                search.refused(via?, "it has been retired".into())
            }
            (Message::Wait { reason }, Some(_)) => self.wait(clip(&reason, 1024).into()),
            (Message::Welcome { applicant, key, news }, Some(_)) if applicant == self.table.me => {
                self.enter(now, from.cluster?, key, &news);
            }
            _ => {}
        }
        None
    }
}
