//! The settings that every detector shares.

use super::policy::Policy;
use super::stall::Stall;
use crate::os::clock::{MS, Nanos, span};
use std::time::Duration;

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
    pub(crate) interval: Nanos,
    pub(crate) timeout: Nanos,
    pub(crate) policy: Policy,
    pub(crate) check_interval: Nanos,
    /// How long to spin before a deadline; `None` checks on ticks only.
    pub(crate) deadline_spin: Option<Nanos>,
    pub(crate) pause_guard: bool,
}

impl Settings {
    /// A heartbeat every `interval`, and death after `timeout` of silence. Times under a
    /// millisecond count as one. The rest starts as the fixed policy, a check every 10 ms, and
    /// the pause guard on.
    pub fn new(interval: Duration, timeout: Duration) -> Self {
        Self {
            interval: span(interval).max(MS),
            timeout: span(timeout).max(MS),
            policy: Policy::fixed(),
            check_interval: 10 * MS,
            deadline_spin: None,
            pause_guard: true,
        }
    }

    /// An adaptive policy replaces the timeout once it has heard a heartbeat.
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Checking less often saves wakes, and adds half of `every` to the mean detection time.
    #[must_use]
    pub fn check_interval(self, every: Duration) -> Self {
        Self { check_interval: span(every).max(MS), ..self }
    }

    /// Also wakes at the deadline itself, spinning for the last `spin` before it. Spinning buys
    /// microseconds of precision with CPU time.
    #[must_use]
    pub fn wake_at_deadline(self, spin: Duration) -> Self {
        Self { deadline_spin: Some(span(spin)), ..self }
    }

    /// With the guard, time during which the detector itself did not run is not held against a
    /// peer. The price is that a real death during a stall is found later.
    #[must_use]
    pub fn pause_guard(self, pause_guard: bool) -> Self {
        Self { pause_guard, ..self }
    }

    /// The stall, if a check that was due at `due` runs too late for jitter to explain it.
    pub(crate) fn stall(&self, due: Nanos, now: Nanos) -> Option<Stall> {
        Stall::detect(due, now, (self.timeout / 4).clamp(2 * MS, 25 * MS))
    }
}
