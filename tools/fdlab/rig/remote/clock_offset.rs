//! How far B's clocks are from ours, by Cristian's method.
//!
//! B reads its clock at some moment between our question and its answer. Taking the middle is wrong by
//! at most half the round trip, however unequal the two ways are.

use super::message::ClockReading;
use kvnode_support::os::clock::Nanos;

/// B's clocks less ours, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ClockOffset {
    pub mono: i64,
    pub wall: i64,
    /// The most that either is wrong by.
    pub error: Nanos,
}

impl ClockOffset {
    pub(super) fn of(asked: ClockReading, theirs: ClockReading, answered: Nanos) -> Self {
        let error = (answered - asked.mono).div_ceil(2);
        let less = |theirs: Nanos, ours: Nanos| theirs.wrapping_sub(ours + error) as i64;
        Self { mono: less(theirs.mono, asked.mono), wall: less(theirs.wall, asked.wall), error }
    }

    pub(super) fn to_ours(self, their_mono: Nanos) -> Nanos {
        their_mono.saturating_add_signed(self.mono.saturating_neg())
    }

    /// The most that this offset is wrong by at any time until a later one, although the clocks drift.
    pub(super) fn error_until(self, later: Self) -> Nanos {
        self.error.max(self.mono.abs_diff(later.mono).saturating_add(later.error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// B's monotonic clock is `ahead`, and its wall clock 700 behind.
    fn measure(ahead: Nanos, there: Nanos, back: Nanos) -> ClockOffset {
        let asked = ClockReading { mono: 1000, wall: 9000 };
        let theirs = ClockReading { mono: 1000 + there + ahead, wall: 9000 + there - 700 };
        ClockOffset::of(asked, theirs, 1000 + there + back)
    }

    #[test]
    fn the_error_is_at_most_half_the_round_trip() {
        assert_eq!(measure(5000, 40, 40), ClockOffset { mono: 5000, wall: -700, error: 40 });
        assert_eq!(measure(5000, 80, 0), ClockOffset { mono: 5040, wall: -660, error: 40 });
        assert_eq!(measure(5000, 40, 40).to_ours(6100), 1100);
    }

    #[test]
    fn drift_during_the_trial_widens_the_bound() {
        let before = measure(5000, 40, 40);
        assert_eq!(before.error_until(measure(5000, 30, 30)), 40);
        assert_eq!(before.error_until(measure(5100, 30, 30)), 130);
    }
}
