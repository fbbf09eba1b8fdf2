//! The pair's detector without its threads: the real monitor and redial pace, over a model of TCP.
//!
//! A round trip takes no time. Closes and refusals are seen at once, and the rest at each tick.

use super::World;
use super::network::{Dialled, Endpoint};
use crate::node::place_of;
use kvnode_detector::detect::{
    Path, PeerMonitor, RedialPace, Settings, Silence, StallTotal, Transition,
};
use kvnode_protocol::membership::{MemberRecord, Observation, WatchReport};
use kvnode_support::os::clock::{MS, Nanos, SECOND};
use kvnode_values::cause::Cause;
use kvnode_values::stall::Stall;
use std::sync::Arc;
use std::time::Duration;

const FIRST_RETRANSMISSION: Nanos = 200 * MS;
const LONGEST_RETRANSMISSION: Nanos = 120 * SECOND;

/// When TCP next sends what it has had no acknowledgement for. Later pings wait behind that.
#[derive(Clone, Copy)]
struct Retransmission {
    at: Nanos,
    wait: Nanos,
}

/// The connection that carries a watcher's pings.
struct PingConnection {
    to: Endpoint,
    opened: Nanos,
    retransmission: Option<Retransmission>,
    /// The peer's host has a ping that its process has not answered.
    ack_owed: bool,
}

/// One member's detector on another.
pub(crate) struct SimWatch {
    record: Arc<MemberRecord>,
    interval: Nanos,
    monitor: PeerMonitor,
    stalls: StallTotal,
    connection: Option<PingConnection>,
    next_ping: Nanos,
    last_attempt: Nanos,
    evidence: Option<Cause>,
    pub last_ack: Option<Nanos>,
    /// What the membership has not been told yet.
    news: Vec<Observation>,
}

impl SimWatch {
    pub(super) fn new(
        record: Arc<MemberRecord>,
        interval: Nanos,
        timeout: Nanos,
        now: Nanos,
    ) -> Self {
        let settings = Settings::new(Duration::from_nanos(interval), Duration::from_nanos(timeout));
        let stalls = StallTotal::default();
        Self {
            record,
            interval,
            monitor: PeerMonitor::new(&settings, true, now, &stalls),
            stalls,
            connection: None,
            next_ping: now,
            last_attempt: 0,
            evidence: None,
            last_ack: None,
            news: Vec::new(),
        }
    }

    /// `planned` is when this check was due.
    fn check(&mut self, planned: Nanos, now: Nanos) {
        // A watch that began during a pause has not waited through all of it.
        let from = planned.max(self.monitor.liveness.last_heartbeat().at);
        self.stalls.add(Stall { from, until: now });
        let change = self.monitor.liveness.check(now, &self.stalls);
        let is_death = |change| matches!(change, Transition::Dead { .. });
        self.news.extend(change.map(|change| Observation::Silent(is_death(change))));
    }

    fn note_evidence(&mut self, evidence: Option<Cause>) {
        if self.evidence.is_some() != evidence.is_some() {
            self.evidence = evidence;
            self.news.push(Observation::Crash(evidence));
        }
    }

    fn next_attempt(&self) -> Nanos {
        let pace = RedialPace::new(self.interval);
        let Some(connection) = &self.connection else { return self.last_attempt + pace.period(0) };
        let heartbeat = self.monitor.liveness.last_heartbeat();
        pace.next_attempt(&Silence {
            since: heartbeat.at.max(connection.opened),
            deadline: heartbeat.deadline,
            round_trip: 0,
            path: if connection.retransmission.is_some() { Path::Losing } else { Path::Delivering },
            last_attempt: self.last_attempt,
        })
    }
}

impl World {
    /// Lets a node's detectors run, and with the time at which it was `planned`, check their deadlines.
    pub(super) fn run_watchers(&mut self, place: usize, planned: Option<Nanos>) {
        let Some(process) = &mut self.nodes[place].process else { return };
        let mut watches = std::mem::take(&mut process.watches);
        let mut reports = Vec::new();
        for watch in watches.values_mut() {
            planned.inspect(|&planned| watch.check(planned, self.now));
            self.notice_close(place, watch);
            if planned.is_some() {
                self.ping(place, watch);
            }
            if self.now >= watch.next_attempt() && (self.redials || watch.connection.is_none()) {
                self.attempt(place, watch);
            }
            let MemberRecord { uid, generation, .. } = *watch.record;
            let last_ack = watch.last_ack;
            let report = |observation| WatchReport { uid, generation, observation, last_ack };
            reports.extend(watch.news.drain(..).map(report));
        }
        let node = &mut self.nodes[place];
        node.process.as_mut().unwrap().watches = watches;
        if !node.config.crash_evidence {
            reports.retain(|report| matches!(report.observation, Observation::Silent(_)));
        }
        for report in reports {
            self.with_membership(place, |membership, now| membership.watched(now, report));
        }
    }

    fn notice_close(&mut self, place: usize, watch: &mut SimWatch) {
        let is_closed = |connection: &mut PingConnection| {
            !self.is_connected(place, connection.to) && self.passes(connection.to.place, place)
        };
        if watch.connection.take_if(is_closed).is_some() {
            watch.last_attempt = 0;
        }
    }

    fn ping(&mut self, place: usize, watch: &mut SimWatch) {
        let is_due = self.now >= watch.next_ping;
        if is_due {
            watch.next_ping = self.now + watch.interval;
        }
        let Some(connection) = &mut watch.connection else { return };
        let peer = connection.to.place;
        if connection.retransmission.map_or(is_due, |again| self.now >= again.at) {
            let arrives = self.is_connected(place, connection.to) && self.round_trip(place, peer);
            let wait = connection.retransmission.map_or(FIRST_RETRANSMISSION, |last| 2 * last.wait);
            let wait = wait.min(LONGEST_RETRANSMISSION);
            connection.retransmission =
                (!arrives).then_some(Retransmission { at: self.now + wait, wait });
            connection.ack_owed |= arrives;
        }
        if connection.ack_owed && connection.retransmission.is_none() && self.is_running(peer) {
            connection.ack_owed = false;
            self.take_ack(watch, peer);
        }
    }

    /// Tries a fresh connection with one ping. It replaces the old one only if it brings an ack.
    fn attempt(&mut self, place: usize, watch: &mut SimWatch) {
        watch.last_attempt = self.now;
        match self.dial(place, place_of(&watch.record.address)) {
            Dialled::Refused if watch.connection.is_none() => {
                watch.note_evidence(Some(Cause::Refused))
            }
            Dialled::Accepted(to) => {
                let answered = self.is_running(to.place) && self.round_trip(place, to.place);
                if answered || watch.connection.is_none() {
                    let opened = self.now;
                    let ack_owed = !self.is_running(to.place);
                    watch.connection =
                        Some(PingConnection { to, opened, retransmission: None, ack_owed });
                }
                if answered {
                    self.take_ack(watch, to.place);
                }
            }
            Dialled::Refused | Dialled::Lost => {}
        }
    }

    fn take_ack(&self, watch: &mut SimWatch, from: usize) {
        if self.nodes[from].uid() != watch.record.uid {
            return watch.note_evidence(Some(Cause::Replaced));
        }
        watch.monitor.heartbeat(self.now, None, &watch.stalls);
        watch.last_ack = Some(self.now);
        watch.note_evidence(None);
    }
}
