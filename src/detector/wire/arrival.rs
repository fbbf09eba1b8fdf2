//! Moves the kernel's receive times from the wall clock to the monotonic one. Pure.

use kvnode_support::os::clock::{self, MS, Nanos};

/// Both clocks, read one after the other.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClockReading {
    pub wall: Nanos,
    pub mono: Nanos,
}

impl ClockReading {
    /// The wall clock is read first, so a delay between the two makes an arrival look later.
    pub(super) fn now() -> Self {
        Self { wall: clock::wall(), mono: clock::now() }
    }

    /// Constant, except when the wall clock is stepped: slewing moves both clocks alike.
    fn offset(self) -> i64 {
        self.wall as i64 - self.mono as i64
    }
}

/// One read from the socket.
pub(super) struct SocketRead {
    pub began: ClockReading,
    pub ended: ClockReading,
    /// The kernel's receive time, on the wall clock.
    pub received: Option<Nanos>,
    /// Whether it took all that was there, so that what the next read finds arrived after `began`.
    pub took_all: bool,
}

/// Gives each read of one connection the time at which its bytes arrived.
///
/// The time is never earlier than the true one and never later than the read, even if the wall clock
/// steps between two reads. A step can therefore cause no early verdict, and delays one by no more than the reader
/// was late.
pub(super) struct ArrivalClock {
    /// The least offset seen since before any unread byte arrived. If the clock has stepped
    /// meanwhile, nobody knows on which side of the step a byte came; the least gives the later time.
    least_offset: i64,
    previous: Nanos,
}

impl ArrivalClock {
    pub(super) fn new(connected: ClockReading) -> Self {
        Self { least_offset: connected.offset(), previous: connected.mono }
    }

    /// On the monotonic clock, and later than any time that it returned before.
    pub(super) fn arrival(&mut self, read: &SocketRead) -> Nanos {
        let during_read = read.began.offset().min(read.ended.offset());
        let offset = self.least_offset.min(during_read);
        self.least_offset = if read.took_all { during_read } else { offset };
        let converted = read.received.and_then(|wall| wall.checked_add_signed(-offset));
        // Reads of one packet have the same time, give or take the error in an offset.
        let believable = converted.filter(|&at| at + MS >= self.previous && at <= read.ended.mono);
        self.previous = believable.unwrap_or(read.ended.mono).max(self.previous + 1);
        self.previous
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::SECOND;

    /// Acks arrive at 100, 200 and so on up to 600 ms, and each is read 40 ms later. The wall clock
    /// steps by `step` at `step_at`. Returns the times that the acks are given, in ms.
    fn arrivals_ms(step_at: Nanos, step: i64) -> Vec<u64> {
        let wall = |mono: Nanos| {
            let unstepped = 1_700_000_000 * SECOND + mono;
            unstepped.saturating_add_signed(if mono >= step_at { step } else { 0 })
        };
        let reading = |mono| ClockReading { wall: wall(mono), mono };
        let mut clock = ArrivalClock::new(reading(0));
        let read = |arrived: Nanos| SocketRead {
            began: reading(arrived - 50 * MS),
            ended: reading(arrived + 40 * MS),
            received: Some(wall(arrived)),
            took_all: true,
        };
        (1..=6).map(|ack| clock.arrival(&read(ack * 100 * MS)) / MS).collect()
    }

    #[test]
    fn a_late_reader_does_not_move_an_arrival() {
        assert_eq!(arrivals_ms(0, 0), [100, 200, 300, 400, 500, 600]);
    }

    #[test]
    fn no_step_of_the_wall_clock_makes_an_arrival_early_or_puts_it_in_the_future() {
        for step in [MS, 20 * MS, 3600 * SECOND].into_iter().flat_map(|s| [s as i64, -(s as i64)]) {
            for step_at in (5 * MS..350 * MS).step_by(10 * MS as usize) {
                let arrivals = arrivals_ms(step_at, step);
                for (truth, at) in (100..).step_by(100).zip(&arrivals) {
                    assert!((truth..=truth + 40).contains(at), "{step} at {step_at}: {arrivals:?}");
                }
                assert_eq!(arrivals[4..], [500, 600], "it is exact again after the step");
            }
        }
    }

    #[test]
    fn a_backlog_from_before_a_step_is_not_made_early_by_later_reads() {
        let before = |mono| ClockReading { wall: SECOND + mono, mono };
        let after = |mono| ClockReading { wall: SECOND + 5 * MS + mono, mono };
        let mut clock = ArrivalClock::new(before(0));
        for (arrived, read_at) in [(10 * MS, 90 * MS), (20 * MS, 91 * MS), (30 * MS, 92 * MS)] {
            let received = Some(before(arrived).wall);
            let [began, ended] = [after(read_at); 2];
            assert_eq!(
                clock.arrival(&SocketRead { began, ended, received, took_all: false }),
                arrived
            );
        }
    }
}
