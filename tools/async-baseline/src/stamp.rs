//! Carries the kernel's receive stamp from the wall clock to the monotonic one.

use crate::clock;

/// The wall clock, read between two readings of the monotonic one. In nanoseconds.
#[derive(Clone, Copy)]
pub struct Reading {
    before: u64,
    wall: u64,
    pub after: u64,
}

impl Reading {
    pub fn take() -> Self {
        Self { before: clock::now(), wall: clock::wall(), after: clock::now() }
    }

    /// Wall minus monotonic time is at least this. Only a step changes it: slewing moves both clocks.
    fn least_offset(&self) -> i128 {
        i128::from(self.wall) - i128::from(self.after)
    }

    fn greatest_offset(&self) -> i128 {
        i128::from(self.wall) - i128::from(self.before)
    }
}

/// When data with this stamp arrived, erring late, given readings after the previous read and after
/// its own. If the stamp cannot be trusted, the time of the read.
pub fn arrival(stamp: Option<u64>, previous: Reading, current: Reading) -> u64 {
    let stepped = previous.least_offset() > current.greatest_offset()
        || current.least_offset() > previous.greatest_offset();
    // A step too small to see may hide in the readings, so take the offset that gives the later time.
    let offset = previous.least_offset().min(current.least_offset());
    stamp
        .filter(|_| !stepped)
        .and_then(|stamp| u64::try_from(i128::from(stamp) - offset).ok())
        .filter(|at| (previous.after..=current.after).contains(at))
        .unwrap_or(current.after)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFSET: u64 = 1_000_000;

    fn reading(mono: u64, offset: u64) -> Reading {
        Reading { before: mono - 2, wall: mono + offset, after: mono + 2 }
    }

    #[test]
    fn a_late_read_does_not_move_the_arrival() {
        assert_eq!(arrival(Some(OFFSET + 500), reading(100, OFFSET), reading(9000, OFFSET)), 502);
    }

    #[test]
    fn a_missing_or_impossible_stamp_gives_the_time_of_the_read() {
        for stamp in [None, Some(0), Some(OFFSET + 50), Some(OFFSET + 950), Some(u64::MAX)] {
            assert_eq!(arrival(stamp, reading(100, OFFSET), reading(900, OFFSET)), 902);
        }
    }

    #[test]
    fn no_step_makes_an_arrival_early_or_later_than_the_read() {
        for step in (-1000..=1000).chain([-900_000, 900_000]) {
            let stepped = OFFSET.saturating_add_signed(step);
            for stamp in [OFFSET + 500, stepped + 500] {
                let at = arrival(Some(stamp), reading(100, OFFSET), reading(900, stepped));
                assert!((500..=902).contains(&at), "a step of {step} gave {at}");
                assert!(step.abs() <= 4 || at == 902, "a step of {step} went unseen");
            }
        }
    }
}
