//! A recorded link as another system would meet it.

use crate::recording::{AckArrival, Recording};
use fdlab_model::stats::Sorted;
use kvnode_support::os::clock::{MS, Nanos};

/// For a recording that has none. etcd's guide to tuning gives this between the US and Japan.
const ASSUMED_ROUND_TRIP_MS: f64 = 400.0;
/// What Linux adds to the round trip, at least, before it sends a lost packet again.
const LEAST_RESEND_MS: f64 = 200.0;

/// What holds for a whole recording.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub interval_ms: u64,
    /// The median.
    pub round_trip_ms: f64,
    pub is_assumed: bool,
}

/// The time between two recorded heartbeats.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub length_ms: f64,
    /// Packets were lost in it, so the link may have been down for all of it.
    pub is_outage: bool,
    /// Of the heartbeat that ended it.
    pub round_trip_ms: f64,
}

impl Link {
    pub(super) fn of(recording: &Recording, interval_ms: u64) -> Self {
        let arrivals = recording.segments.iter().flat_map(|segment| &segment.arrivals);
        let round_trips: Sorted =
            arrivals.filter_map(|it| it.round_trip_ms).map(f64::from).collect();
        let median = round_trips.median();
        Self {
            interval_ms,
            round_trip_ms: median.unwrap_or(ASSUMED_ROUND_TRIP_MS),
            is_assumed: median.is_none(),
        }
    }

    pub(super) fn gap(self, before: AckArrival, arrival: AckArrival, interval: Nanos) -> Gap {
        let length = arrival.at - before.at;
        // What was queued behind a slow heartbeat is part of the same delay.
        let own = arrival.round_trip_ms.filter(|_| length >= interval / 2);
        Gap {
            length_ms: length as f64 / MS as f64,
            is_outage: arrival.gap.is_outage(),
            round_trip_ms: own.map_or(self.round_trip_ms, f64::from),
        }
    }

    /// The longest that TCP holds a packet which it first sends as an outage begins. It doubles its
    /// wait after each try, so a try just before the end puts the next at twice the outage.
    pub(super) fn tcp_delay_ms(self, outage_ms: f64) -> f64 {
        2.0 * outage_ms + self.round_trip_ms + LEAST_RESEND_MS.max(2.0 * self.round_trip_ms)
    }

    /// The longest that a system which sends each interval over TCP could hear nothing.
    pub(super) fn tcp_silence_ms(self, gap: Gap) -> f64 {
        match gap.is_outage {
            true => self.interval_ms as f64 + self.tcp_delay_ms(gap.length_ms),
            false => gap.length_ms,
        }
    }
}

#[cfg(test)]
pub(super) mod made {
    use super::*;

    pub(crate) fn link(interval_ms: u64, round_trip_ms: f64) -> Link {
        Link { interval_ms, round_trip_ms, is_assumed: false }
    }

    pub(crate) fn steady(link: Link) -> Gap {
        Gap {
            length_ms: link.interval_ms as f64,
            is_outage: false,
            round_trip_ms: link.round_trip_ms,
        }
    }

    pub(crate) fn outage(link: Link, length_ms: f64) -> Gap {
        Gap { length_ms, is_outage: true, ..steady(link) }
    }
}
