//! A periodic schedule on absolute times.

use crate::os::clock::Nanos;

/// Slots at `origin + n * period`. It never drifts, and it skips missed slots instead of bursting.
#[derive(Clone, Copy, Debug)]
pub struct Ticker {
    origin: Nanos,
    period: Nanos,
    slot: u64,
}

impl Ticker {
    /// The first slot is due at `origin`.
    pub fn new(origin: Nanos, period: Nanos) -> Self {
        Self { origin, period: period.max(1), slot: 0 }
    }

    /// When the next slot is due.
    pub fn due(&self) -> Nanos {
        self.origin + self.slot * self.period
    }

    /// The number of the next slot.
    pub fn slot(&self) -> u64 {
        self.slot
    }

    /// Moves past `now`, and returns the number of the latest slot that has begun, if one was due.
    pub fn advance(&mut self, now: Nanos) -> Option<u64> {
        if now < self.due() {
            return None;
        }
        let current = (now - self.origin) / self.period;
        self.slot = current + 1;
        Some(current)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lateness_does_not_move_later_slots() {
        let mut ticker = Ticker::new(5, 100);
        assert_eq!(ticker.advance(4), None);
        assert_eq!(ticker.advance(37), Some(0));
        assert_eq!(ticker.due(), 105);
    }

    #[test]
    fn missed_slots_are_skipped() {
        let mut ticker = Ticker::new(0, 100);
        assert_eq!(ticker.advance(950), Some(9));
        assert_eq!(ticker.advance(951), None);
        assert_eq!(ticker.due(), 1000);
    }
}
