//! How long a heartbeat counter has stood still, and what that means.

use super::MembershipConfig;
use super::record::Status;
use kvnode_values::time::{MS, Nanos};

/// The clock by which members' counters age. It runs as much slower than time as gossip is thinned,
/// so a change of pace moves no counter across a limit, and ages mean the same on every node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CounterClock {
    slowdown: u64,
    /// It read `reading` at the time `set_at`.
    reading: Nanos,
    set_at: Nanos,
}

impl CounterClock {
    pub(crate) fn new(now: Nanos) -> Self {
        Self { slowdown: 1, reading: now, set_at: now }
    }

    pub(crate) fn read(self, now: Nanos) -> Nanos {
        self.reading + now.saturating_sub(self.set_at) / self.slowdown
    }

    pub(crate) fn set_slowdown(&mut self, now: Nanos, slowdown: u64) {
        *self = Self { slowdown, reading: self.read(now), set_at: now };
    }

    /// Leaves out a stall of this node: it could hear no heartbeat meanwhile.
    pub(crate) fn exclude_stall(&mut self, stall: Nanos) {
        self.set_at += stall;
    }
}

/// When a counter last moved. It can lie before the clock's zero.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct LastAdvance(i64);

impl LastAdvance {
    pub(crate) fn new(now: Nanos, stalled_ms: u64) -> Self {
        Self(now as i64 - (stalled_ms.min(1 << 40) * MS) as i64)
    }

    pub(crate) fn age(self, now: Nanos) -> Nanos {
        (now as i64 - self.0).max(0) as Nanos
    }

    pub(crate) fn renew(&mut self, now: Nanos, stalled_ms: u64) {
        self.0 = self.0.max(Self::new(now, stalled_ms).0);
    }

    /// Leaves a stall of this node out of the age: it could hear no heartbeat meanwhile.
    pub(crate) fn exclude_stall(&mut self, stall: Nanos) {
        self.0 += stall as i64;
    }
}

/// The backstop: how long a counter may stand still before its member is suspected, and dead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CounterTimeouts {
    pub suspect: Nanos,
    pub dead: Nanos,
}

impl CounterTimeouts {
    /// News takes log N rounds to reach everyone, so the limits grow with it past ten members.
    /// The backstop never declares a pause that `timeout` tolerates.
    pub(crate) fn new(config: &MembershipConfig, members: usize, timeout: Nanos) -> Self {
        let scaled = |beats: u64| beats as f64 * (members as f64).log10().max(1.0);
        let span =
            |beats| (scaled(beats) * (config.interval + config.interval_spread) as f64) as Nanos;
        Self {
            suspect: span(config.suspect_beats).max(timeout),
            dead: span(config.dead_beats).max(span(config.suspect_beats).saturating_add(timeout)),
        }
    }

    pub(crate) fn status(&self, age: Nanos) -> Status {
        match age {
            _ if age >= self.dead => Status::Dead,
            _ if age >= self.suspect => Status::Suspected,
            _ => Status::Alive,
        }
    }

    pub(crate) fn stalled_ms(&self, age: Nanos) -> u64 {
        if age >= self.suspect { age.div_ceil(MS) } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_clock_keeps_its_reading_through_a_change_of_pace_and_a_stall() {
        let mut clock = CounterClock::new(100);
        clock.set_slowdown(110, 4);
        assert_eq!([clock.read(110), clock.read(150)], [110, 120]);
        clock.exclude_stall(1000);
        clock.set_slowdown(1150, 1);
        assert_eq!([clock.read(1150), clock.read(1155)], [120, 125]);
    }
}
