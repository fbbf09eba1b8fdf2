//! The settings that every detector shares.

use super::policy::Policy;
use kvnode_support::os::clock::{MS, Nanos, span};
use kvnode_support::thread::Delivery;
use kvnode_values::stall::Stall;
use kvnode_values::timing::MIN_INTERVAL_MS;
use std::time::Duration;

/// When a detector looks for a death, as in `--check_mode`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CheckMode {
    /// Once each check interval.
    Tick,
    /// Also at the deadline.
    Deadline,
    /// Also at the deadline, on several threads.
    Race,
}

impl CheckMode {
    /// Every mode.
    pub const ALL: [Self; 3] = [Self::Tick, Self::Deadline, Self::Race];

    /// As the flag and the log have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tick => "tick",
            Self::Deadline => "deadline",
            Self::Race => "race",
        }
    }
}

/// How a detector keeps time.
///
/// ```
/// use kvnode::{Policy, Settings};
/// use std::time::Duration;
///
/// let settings = Settings::new(Duration::from_millis(100), Duration::from_millis(400))
///     .policy(Policy::phi(8.0))
///     .pause_guard(true);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    #[doc(hidden)]
    pub interval: Nanos,
    #[doc(hidden)]
    pub timeout: Nanos,
    pub policy: Policy,
    /// As it was asked for; see `check_period`.
    pub(crate) check_interval: Nanos,
    #[doc(hidden)]
    pub check_mode: CheckMode,
    /// How long to spin before a deadline, in the modes that wake for one.
    pub(crate) spin: Nanos,
    pub pause_guard: bool,
    pub crash_evidence: bool,
    /// Whether `crash_evidence` was set either way. If not, a member turns it on.
    #[doc(hidden)]
    pub crash_evidence_chosen: bool,
}

impl Settings {
    /// A heartbeat every `interval`, and death after `timeout` of silence. Times under
    /// 0.1 ms count as that. The rest starts as the fixed policy, a check every 10 ms, and
    /// the pause guard on.
    pub fn new(interval: Duration, timeout: Duration) -> Self {
        Self {
            interval: span(interval).max(MIN_INTERVAL_MS.nanos()),
            timeout: span(timeout).max(MIN_INTERVAL_MS.nanos()),
            policy: Policy::fixed(),
            check_interval: 10 * MS,
            check_mode: CheckMode::Tick,
            spin: 0,
            pause_guard: true,
            crash_evidence: false,
            crash_evidence_chosen: false,
        }
    }

    /// An adaptive policy replaces the timeout once it has heard a heartbeat.
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Checking less often saves wakes, and adds half of `every` to the mean detection time.
    /// With the pause guard, checks come as often as that needs, if that is more often.
    #[must_use]
    pub fn check_interval(self, every: Duration) -> Self {
        Self { check_interval: span(every).max(MIN_INTERVAL_MS.nanos()), ..self }
    }

    /// Also wakes at the deadline itself, spinning for the last `spin` before it. Spinning buys
    /// microseconds of precision with CPU time.
    #[must_use]
    pub fn wake_at_deadline(self, spin: Duration) -> Self {
        Self { check_mode: CheckMode::Deadline, spin: span(spin), ..self }
    }

    /// Like [`wake_at_deadline`](Self::wake_at_deadline), and on time even on a busy machine. Up to
    /// eight more threads wake for each deadline, and the first to run declares. Two of them spin for the
    /// last `spin`; 3 ms covers the wake of an idle core.
    ///
    /// Six threads race to send each ping too, and [`Responder::start_for`](crate::pair::Responder::start_for)
    /// has six race to answer. A heartbeat's time is the kernel's, and nothing is declared while
    /// one is unread. Under real-time scheduling, callbacks run one priority below the timing
    /// threads.
    #[must_use]
    pub fn race_at_deadline(self, spin: Duration) -> Self {
        Self { check_mode: CheckMode::Race, spin: span(spin), ..self }
    }

    /// With the guard, time during which the detector itself did not run is not held against a
    /// peer. The price is that a real death during a stall is found later.
    #[must_use]
    pub fn pause_guard(self, pause_guard: bool) -> Self {
        Self { pause_guard, ..self }
    }

    /// With crash evidence, a peer is dead at once when its connection has closed and a new one is
    /// refused, or when another process answers in its place. Silence still takes the timeout.
    /// It is off unless set, except in a member. Leave it off if a proxy that may restart stands
    /// before the peer; members can tell that from a crash.
    #[must_use]
    pub fn crash_evidence(self, crash_evidence: bool) -> Self {
        Self { crash_evidence, crash_evidence_chosen: true, ..self }
    }

    /// The time between checks.
    #[doc(hidden)]
    pub fn check_period(&self) -> Nanos {
        self.check_interval.min(self.guard_step())
    }

    /// A check this late is a stall, not jitter.
    pub(super) fn stall_threshold(&self) -> Nanos {
        (self.timeout / 4).clamp(2 * MS, 25 * MS).min(self.guard_step())
    }

    /// The guard misses a pause until the next check is due, and one that is under the threshold. Each
    /// gets a third of the time by which a heartbeat may be late, so that the two cannot cause a death.
    fn guard_step(&self) -> Nanos {
        if !self.pause_guard {
            return Nanos::MAX;
        }
        // A leader's interval is only a default, which may be far longer than its workers'.
        let fixed = self.timeout.saturating_sub(self.interval).max(self.timeout / 4);
        let margin = self.policy.least_margin(self.interval).map_or(fixed, |it| it.min(fixed));
        (margin / 3).max(MIN_INTERVAL_MS.nanos())
    }

    /// The stall, if a check that was due at `due` runs too late for jitter to explain it.
    pub(crate) fn stall(&self, due: Nanos, now: Nanos) -> Option<Stall> {
        Stall::detect(due, now, self.stall_threshold())
    }

    /// How the threads that take this detector's verdicts are scheduled.
    #[doc(hidden)]
    pub fn delivery(&self) -> Delivery {
        match self.check_mode {
            CheckMode::Tick | CheckMode::Deadline => Delivery::Background,
            CheckMode::Race => Delivery::Prompt,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guard_checks_often_enough_to_see_any_pause_that_could_cause_a_death() {
        let ms = Duration::from_millis;
        let plain = Settings::new(ms(100), ms(400));
        assert_eq!([plain.check_period(), plain.stall_threshold()], [10 * MS, 25 * MS]);
        let lazy = plain.check_interval(ms(5000));
        assert_eq!(lazy.check_period(), 100 * MS);
        assert_eq!(lazy.pause_guard(false).check_period(), 5000 * MS);
        assert_eq!(lazy.policy(Policy::chen(ms(30))).check_period(), 10 * MS);
        // 5.6 deviations of 10 ms.
        assert_eq!(lazy.policy(Policy::phi(8.0)).check_period() / MS, 18);
        let short = Settings::new(ms(1), ms(4));
        assert_eq!([short.check_period(), short.stall_threshold()], [MS, MS]);
    }
}
