//! When a checker next wakes.

use super::settings::{CheckMode, Settings};
use kvnode_support::os::clock::Nanos;
use kvnode_support::ticker::Ticker;

/// A checker's next wake.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Wake {
    pub at: Nanos,
    /// How long before `at` to stop sleeping and spin.
    pub spin: Nanos,
}

/// Plans a checker's wakes: one each check interval, and in deadline mode one at the deadline.
#[derive(Debug)]
pub(crate) struct Schedule {
    ticks: Ticker,
    /// How long to spin before a deadline; `None` checks on ticks only.
    deadline_spin: Option<Nanos>,
}

impl Schedule {
    /// `random` sets the ticks' phase. If ticks and pings started together, every deadline would
    /// fall just after a tick and be found a whole check interval late.
    pub(crate) fn new(settings: &Settings, now: Nanos, random: u64) -> Self {
        let period = settings.check_period();
        let ticks = Ticker::new(now + random % period, period);
        let deadline_spin = match settings.check_mode {
            // The racers wake for deadlines.
            CheckMode::Tick | CheckMode::Race => None,
            CheckMode::Deadline => Some(settings.spin),
        };
        Self { ticks, deadline_spin }
    }

    pub(crate) fn next(&mut self, now: Nanos, deadline: Option<Nanos>) -> Wake {
        self.ticks.advance(now);
        let tick = self.ticks.due();
        match self.deadline_spin.zip(deadline) {
            // A tick inside the spin is left out: sleeping for it could overshoot the deadline.
            Some((spin, at)) if at.saturating_sub(spin) <= tick => Wake { at: at.max(now), spin },
            _ => Wake { at: tick, spin: 0 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::MS;
    use std::time::Duration;

    fn settings() -> Settings {
        Settings::new(Duration::from_millis(100), Duration::from_millis(400))
    }

    #[test]
    fn tick_mode_keeps_to_its_ticks_whatever_the_deadline() {
        let mut schedule = Schedule::new(&settings(), 0, 3 * MS);
        assert_eq!(schedule.next(0, Some(MS)), Wake { at: 3 * MS, spin: 0 });
        assert_eq!(schedule.next(47 * MS, Some(48 * MS)), Wake { at: 53 * MS, spin: 0 });
    }

    #[test]
    fn deadline_mode_wakes_for_whichever_comes_first() {
        let mut schedule =
            Schedule::new(&settings().wake_at_deadline(Duration::from_millis(1)), 0, 0);
        assert_eq!(schedule.next(0, Some(25 * MS)), Wake { at: 10 * MS, spin: 0 });
        assert_eq!(schedule.next(20 * MS, Some(25 * MS)), Wake { at: 25 * MS, spin: MS });
        assert_eq!(schedule.next(20 * MS, Some(30 * MS + 5)), Wake { at: 30 * MS + 5, spin: MS });
    }
}
