//! How long this node waits for an answer, by its own health and the cluster's.

use crate::uid::Uid;
use kvnode_values::time::{MS, Nanos, SECOND};

/// The time that the last probe of an inquiry has.
pub(super) const GRACE: Nanos = 250 * MS;
/// A wait is at least so many times the slowest answer of late.
const ROUND_TRIPS: u64 = 4;

/// The waits of an inquiry. They grow while answers are slow, as Lifeguard's do with its local health
/// multiplier, so that an overloaded cluster does not add to its load with false deaths.
pub(super) struct Patience {
    usual_long: Nanos,
    /// The slowest answer of late, and until when it counts.
    slowest: (Nanos, Nanos),
    /// The member that was last in trouble, and when.
    latest: Option<(Uid, Nanos)>,
    /// Until then, more than one has been.
    unsettled_until: Nanos,
    /// Until then, what this node is told may have waited through a pause of its own.
    stale_until: Nanos,
}

impl Patience {
    /// `timeout` is that of this node's watchers.
    pub(super) fn new(timeout: Option<Nanos>) -> Self {
        let usual_long = timeout.unwrap_or(0).max(SECOND);
        Self { usual_long, slowest: (0, 0), latest: None, unsettled_until: 0, stale_until: 0 }
    }

    /// When all else is well and two watchers agree.
    pub(super) fn shortest(&self, now: Nanos) -> Nanos {
        let (round_trip, until) = self.slowest;
        let needed = if now < until { round_trip.saturating_mul(ROUND_TRIPS) } else { 0 };
        needed.clamp(GRACE, 4 * self.usual_long)
    }

    /// After this, a member that has not answered counts as unheard.
    pub(super) fn short(&self, now: Nanos) -> Nanos {
        (self.usual_long / 4).min(SECOND).max(self.shortest(now))
    }

    /// When there is one witness, or several members are in trouble together.
    pub(super) fn long(&self, now: Nanos) -> Nanos {
        self.usual_long.max(self.short(now))
    }

    /// When the only witnesses are in doubt themselves or have just returned, as after a partition.
    pub(super) fn longest(&self, now: Nanos) -> Nanos {
        2 * self.usual_long + self.long(now)
    }

    /// The time between rounds of gossip while there is urgent news.
    pub(super) fn hurried_interval(&self, now: Nanos) -> Nanos {
        self.shortest(now) / 2
    }

    pub(super) fn note_answer(&mut self, now: Nanos, round_trip: Nanos) {
        if now >= self.slowest.1 || round_trip >= self.slowest.0 {
            self.slowest = (round_trip, now + 2 * self.usual_long);
        }
    }

    /// A member is in doubt, or has returned.
    pub(super) fn note_trouble(&mut self, now: Nanos, uid: Uid) {
        let is_other = |(other, at)| other != uid && now < at + self.usual_long;
        if self.latest.replace((uid, now)).is_some_and(is_other) {
            self.unsettle(now);
        }
    }

    pub(super) fn note_stall(&mut self, now: Nanos, stall: Nanos) {
        if stall >= self.usual_long {
            self.stale_until = now + self.longest(now);
            self.unsettle(now);
        }
    }

    /// Whether what others say of a silence may be long out of date.
    pub(super) fn distrusts_hearsay(&self, now: Nanos) -> bool {
        now < self.stale_until
    }

    pub(super) fn unsettle(&mut self, now: Nanos) {
        self.unsettled_until = now + self.usual_long;
    }

    /// Whether no more than one member has been in trouble lately.
    pub(super) fn is_calm(&self, now: Nanos) -> bool {
        now >= self.unsettled_until
    }
}
