//! Decides whether one peer is alive.

use super::policy::Estimator;
use super::settings::Settings;
use super::stall::StallTotal;
use kvnode_support::os::clock::Nanos;

/// When the last heartbeat came, and the deadline that the policy drew from it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LastHeartbeat {
    pub at: Nanos,
    pub deadline: Nanos,
}

/// A peer's change from alive to dead, or back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transition {
    /// Its deadline has passed.
    Dead {
        /// The time since its last heartbeat.
        silence: Nanos,
        /// The time since its deadline.
        overshoot: Nanos,
    },
    /// It answers again.
    Alive {
        /// The time since it was declared dead.
        dead_for: Nanos,
    },
}

/// Everything that a detector knows of one peer: the policy's estimator, the pause guard, and
/// whether the peer is declared dead. The pair, the leader and log replay all decide with it.
///
/// Silence is never declared a death before the deadline, and each death is reported once.
#[derive(Debug)]
pub struct PeerMonitor {
    /// Turns each heartbeat into a deadline.
    pub estimator: Estimator,
    /// Holds the peer to that deadline. The two are apart because the pair's reader thread runs the
    /// estimator, and its checker thread the rest.
    pub liveness: Liveness,
}

impl PeerMonitor {
    /// The peer has one timeout from `now` for its first heartbeat. With `recover`, a heartbeat
    /// after a death brings it back; without, a death is final.
    pub fn new(settings: &Settings, recover: bool, now: Nanos, stalls: &StallTotal) -> Self {
        let liveness = Liveness {
            last: LastHeartbeat { at: now, deadline: now.saturating_add(settings.timeout) },
            pause_guard: settings.pause_guard,
            stalls_before_last: stalls.before(now),
            recover,
            timeout: settings.timeout,
            earliest_deadline: 0,
            death: None,
        };
        Self { estimator: Estimator::new(settings), liveness }
    }

    /// Takes a heartbeat. `seq` counts the sender's intervals.
    pub fn heartbeat(&mut self, now: Nanos, seq: Option<u64>, stalls: &StallTotal) {
        let deadline = self.estimator.next_deadline(now, seq);
        self.liveness.update(LastHeartbeat { at: now, deadline }, stalls);
    }
}

/// The part of a [`PeerMonitor`] that compares the time with the deadline.
#[derive(Debug)]
pub struct Liveness {
    last: LastHeartbeat,
    /// Whether the observer's stalls since the last heartbeat postpone the deadline.
    pause_guard: bool,
    stalls_before_last: Nanos,
    timeout: Nanos,
    /// What the guard allows after a stall, whatever the policy makes of the heartbeats.
    earliest_deadline: Nanos,
    recover: bool,
    death: Option<Death>,
}

/// A death that is in force.
#[derive(Clone, Copy, Debug)]
struct Death {
    declared_at: Nanos,
    /// Only a heartbeat later than this one can end the death.
    last_heartbeat_at: Nanos,
}

impl Liveness {
    pub fn last_heartbeat(&self) -> LastHeartbeat {
        self.last
    }

    /// Takes what the estimator made of the latest heartbeat. Repeating it changes nothing.
    pub fn update(&mut self, last: LastHeartbeat, stalls: &StallTotal) {
        if last.at != self.last.at {
            let stalls_before = stalls.before(last.at);
            // A heartbeat that waited out a stall looks late, and the next has a round trip to go.
            // An adaptive policy would hold both against the peer, so it starts afresh.
            if self.pause_guard && stalls_before > self.stalls_before_last {
                let usual = self.last.deadline.saturating_sub(self.last.at);
                self.earliest_deadline = last.at.saturating_add(usual.max(self.timeout));
            }
            self.stalls_before_last = stalls_before;
        }
        self.last = last;
    }

    /// Moves the deadline to `span` after the last heartbeat, if it is any sooner.
    pub fn wait_at_least(&mut self, span: Nanos) {
        self.last.deadline = self.last.deadline.max(self.last.at + span);
    }

    /// When the peer will be declared dead; `None` if it already is.
    pub fn deadline(&self, stalls: &StallTotal) -> Option<Nanos> {
        if self.death.is_some() {
            return None;
        }
        let forgiven = if self.pause_guard { stalls.get() - self.stalls_before_last } else { 0 };
        Some(self.last.deadline.max(self.earliest_deadline).saturating_add(forgiven))
    }

    /// Declares the peer dead before its deadline, on evidence of a crash. Returns the time since
    /// its last heartbeat, or `None` if it was dead already.
    pub fn condemn(&mut self, now: Nanos) -> Option<Nanos> {
        if self.death.is_some() {
            return None;
        }
        self.death = Some(Death { declared_at: now, last_heartbeat_at: self.last.at });
        Some(now.saturating_sub(self.last.at))
    }

    /// Keeps a death in force against heartbeats up to `at`, since their sender has crashed.
    pub fn stay_dead_through(&mut self, at: Nanos) {
        if let Some(death) = &mut self.death {
            death.last_heartbeat_at = death.last_heartbeat_at.max(at);
        }
    }

    /// Declares the peer dead or alive, if it has become so by `now`.
    pub fn check(&mut self, now: Nanos, stalls: &StallTotal) -> Option<Transition> {
        let Some(death) = self.death else {
            let overshoot = now.checked_sub(self.deadline(stalls)?)?;
            return Some(Transition::Dead { silence: self.condemn(now)?, overshoot });
        };
        // A heartbeat from an old backlog can bring a deadline that has already passed.
        let answers_again = self.last.at != death.last_heartbeat_at && self.last.deadline > now;
        if !(self.recover && answers_again) {
            return None;
        }
        self.death = None;
        Some(Transition::Alive { dead_for: now - death.declared_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::Policy;
    use kvnode_support::os::clock::MS;
    use kvnode_values::stall::Stall;
    use std::time::Duration;

    /// A monitor with a timeout of 400 ms, driven in milliseconds.
    struct Observer {
        monitor: PeerMonitor,
        stalls: StallTotal,
    }

    impl Observer {
        fn new(recover: bool, pause_guard: bool) -> Self {
            let settings = Settings::new(Duration::from_millis(100), Duration::from_millis(400))
                .pause_guard(pause_guard);
            let stalls = StallTotal::default();
            Self { monitor: PeerMonitor::new(&settings, recover, 0, &stalls), stalls }
        }

        fn heartbeat(&mut self, at_ms: u64) {
            self.monitor.heartbeat(at_ms * MS, None, &self.stalls);
        }

        fn stall(&mut self, from_ms: u64, until_ms: u64) {
            self.stalls.add(Stall { from: from_ms * MS, until: until_ms * MS });
        }

        fn check(&mut self, at_ms: u64) -> Option<Transition> {
            self.monitor.liveness.check(at_ms * MS, &self.stalls)
        }

        fn deadline_ms(&self) -> u64 {
            self.monitor.liveness.deadline(&self.stalls).unwrap() / MS
        }
    }

    fn dead(overshoot_ms: u64) -> Option<Transition> {
        Some(Transition::Dead { silence: (400 + overshoot_ms) * MS, overshoot: overshoot_ms * MS })
    }

    #[test]
    fn death_is_never_early_and_is_final() {
        let mut observer = Observer::new(false, false);
        observer.heartbeat(100);
        assert_eq!(observer.check(499), None);
        assert_eq!(observer.check(500), dead(0));
        observer.heartbeat(590);
        assert_eq!(observer.check(600), None);
        assert_eq!(observer.check(5000), None);
    }

    #[test]
    fn with_recovery_a_peer_can_die_twice() {
        let mut observer = Observer::new(true, false);
        observer.heartbeat(100);
        assert_eq!(observer.check(503), dead(3));
        assert_eq!(observer.check(510), None);
        observer.heartbeat(600);
        assert_eq!(observer.check(603), Some(Transition::Alive { dead_for: 100 * MS }));
        assert_eq!(observer.check(1000), dead(0));
    }

    #[test]
    fn the_guard_forgives_a_stall_and_no_more() {
        for (pause_guard, deadline_ms) in [(false, 500), (true, 1700)] {
            let mut observer = Observer::new(false, pause_guard);
            observer.heartbeat(100);
            observer.stall(150, 1350);
            assert_eq!(observer.deadline_ms(), deadline_ms);
            observer.heartbeat(1360);
            assert_eq!(observer.deadline_ms(), 1760);
        }
    }

    #[test]
    fn no_policy_blames_the_peer_for_an_ack_that_was_in_flight_during_a_stall() {
        let chen = Policy::chen(Duration::from_millis(50));
        for policy in [Policy::fixed(), Policy::phi(8.0), chen] {
            let settings = Settings::new(Duration::from_millis(100), Duration::from_millis(400));
            let stalls = StallTotal::default();
            let monitor = PeerMonitor::new(&settings.policy(policy), false, 0, &stalls);
            let mut observer = Observer { monitor, stalls };
            // The round trip is 190 ms. The stall begins while pings 30 and 31 are on their way.
            for seq in 1..30 {
                observer.monitor.heartbeat((seq * 100 + 190) * MS, Some(seq), &observer.stalls);
            }
            observer.stall(3150, 4150);
            for seq in [30, 31] {
                observer.monitor.heartbeat((4121 + seq) * MS, Some(seq), &observer.stalls);
            }
            assert_eq!(observer.check(4150 + 190), None, "{policy:?}");
            assert!(observer.deadline_ms() >= 4551, "{policy:?}");
        }
    }

    #[test]
    fn a_crash_is_declared_once_and_only_a_later_heartbeat_undoes_it() {
        let mut observer = Observer::new(true, false);
        observer.heartbeat(100);
        assert_eq!(observer.monitor.liveness.condemn(102 * MS), Some(2 * MS));
        assert_eq!(observer.monitor.liveness.condemn(103 * MS), None);
        assert_eq!([observer.check(110), observer.check(500)], [None, None]);
        observer.heartbeat(600);
        assert_eq!(observer.check(602), Some(Transition::Alive { dead_for: 500 * MS }));
    }

    #[test]
    fn a_heartbeat_from_before_a_crash_revives_nobody() {
        let mut observer = Observer::new(true, false);
        assert_eq!(observer.check(400), dead(0));
        observer.heartbeat(450);
        observer.monitor.liveness.stay_dead_through(450 * MS);
        assert_eq!(observer.check(460), None);
        observer.heartbeat(500);
        assert_eq!(observer.check(510), Some(Transition::Alive { dead_for: 110 * MS }));
    }

    #[test]
    fn only_the_part_of_a_stall_after_the_last_heartbeat_is_forgiven() {
        let mut observer = Observer::new(false, true);
        observer.stall(150, 1350);
        observer.heartbeat(1349);
        assert_eq!(observer.deadline_ms(), 1750);
    }
}
