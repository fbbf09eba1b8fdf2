//! The decision about one peer.

use super::Settings;
use crate::os::clock::Nanos;

/// The last heartbeat, and the deadline that the policy drew from it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heard {
    pub at: Nanos,
    pub deadline: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Dead { overshoot: Nanos },
    Alive { dead_for: Nanos },
}

#[derive(Debug)]
pub struct Verdict {
    recover: bool,
    pause_guard: bool,
    /// When death was declared, and the last heartbeat before it.
    dead: Option<(Nanos, Nanos)>,
    /// Time forgiven, and the heartbeat whose silence it belongs to.
    credit: (Nanos, Nanos),
}

impl Verdict {
    pub fn new(settings: &Settings, recover: bool) -> Self {
        Self { recover, pause_guard: settings.pause_guard, dead: None, credit: (0, 0) }
    }

    /// The detector did not run from `from` until `until`.
    pub fn stalled(&mut self, from: Nanos, until: Nanos, heard: Heard) {
        if self.pause_guard {
            self.credit =
                (self.credit_for(heard) + until.saturating_sub(from.max(heard.at)), heard.at);
        }
    }

    fn credit_for(&self, heard: Heard) -> Nanos {
        if self.credit.1 == heard.at { self.credit.0 } else { 0 }
    }

    /// When the peer will be declared dead; `None` if it already is.
    pub fn deadline(&self, heard: Heard) -> Option<Nanos> {
        self.dead.is_none().then(|| heard.deadline.saturating_add(self.credit_for(heard)))
    }

    pub fn check(&mut self, now: Nanos, heard: Heard) -> Option<Change> {
        let Some((since, last)) = self.dead else {
            let overshoot = now.checked_sub(self.deadline(heard)?)?;
            self.dead = Some((now, heard.at));
            return Some(Change::Dead { overshoot });
        };
        let back = self.recover && heard.at != last && heard.deadline > now;
        back.then(|| {
            self.dead = None;
            Change::Alive { dead_for: now - since }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    fn verdict(recover: bool, guard: bool) -> Verdict {
        Verdict::new(&Settings::new(Duration::ZERO, Duration::ZERO).pause_guard(guard), recover)
    }

    fn heard(at: Nanos) -> Heard {
        Heard { at, deadline: at + 400 }
    }

    #[test]
    fn death_is_never_early_and_is_final() {
        let mut verdict = verdict(false, false);
        assert_eq!(verdict.check(499, heard(100)), None);
        assert_eq!(verdict.check(500, heard(100)), Some(Change::Dead { overshoot: 0 }));
        assert_eq!(verdict.check(600, heard(590)), None);
        assert_eq!(verdict.check(5000, heard(590)), None);
    }

    #[test]
    fn with_recovery_a_peer_can_die_twice() {
        let mut verdict = verdict(true, false);
        assert_eq!(verdict.check(503, heard(100)), Some(Change::Dead { overshoot: 3 }));
        assert_eq!(verdict.check(510, heard(100)), None);
        assert_eq!(verdict.check(603, heard(600)), Some(Change::Alive { dead_for: 100 }));
        assert_eq!(verdict.check(1000, heard(600)), Some(Change::Dead { overshoot: 0 }));
    }

    #[test]
    fn the_guard_forgives_a_stall_and_no_more() {
        for (guard, deadline) in [(false, 500), (true, 1700)] {
            let mut verdict = verdict(false, guard);
            verdict.stalled(150, 1350, heard(100));
            assert_eq!(verdict.deadline(heard(100)), Some(deadline));
            assert_eq!(verdict.deadline(heard(1360)), Some(1760));
        }
    }

    #[test]
    fn a_stall_before_the_last_heartbeat_earns_nothing() {
        let mut verdict = verdict(false, true);
        verdict.stalled(150, 1350, heard(1349));
        assert_eq!(verdict.deadline(heard(1349)), Some(1750));
    }
}
