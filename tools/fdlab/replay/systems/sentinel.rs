//! Redis Sentinel's rule, from `src/sentinel.c` of 7.0.

use super::link::{Gap, Link};
use super::{Judgement, System};

/// Its timer runs 10 to 19 times a second, and it does nothing in between.
const LONGEST_TICK_MS: f64 = 100.0;
/// It pings this long after a reply, or one timeout after if that is sooner.
const PING_PERIOD_MS: f64 = 1000.0;

/// A master is down when the oldest unanswered ping was sent more than this long ago.
#[derive(Clone, Copy)]
pub(super) struct Sentinel {
    down_after_ms: f64,
}

impl System for Sentinel {
    const NAME: &str = "sentinel";
    const METHOD: &str = "Sentinel counts from sending its oldest unanswered ping, and connects again at half \
        its timeout. Each outage is doubled, as TCP's backoff can do. The times are one Sentinel's, and a \
        failover also needs a quorum and a vote. A slow command delays the master's replies too, which a \
        recording cannot show.";

    fn waiting(wait_ms: f64, _: Link) -> Option<Self> {
        Some(Self { down_after_ms: wait_ms.ceil().max(1.0) })
    }

    fn wait_ms(self) -> f64 {
        self.down_after_ms
    }

    fn rule(self, link: Link) -> impl FnMut(Gap) -> Judgement {
        let Self { down_after_ms } = self;
        move |gap| {
            let on_old_connection = match gap.is_outage {
                true => link.tcp_delay_ms(gap.length_ms) + link.round_trip_ms,
                false => gap.round_trip_ms,
            };
            // A tick, a handshake and a ping. An outage that is still on by then is too long for the
            // old connection as well, and one under 15 s old is kept, so both must be in time.
            let drops_it = on_old_connection > down_after_ms / 2.0;
            let begins_ms = if drops_it { down_after_ms / 2.0 } else { 0.0 };
            let on_new_connection = begins_ms + LONGEST_TICK_MS + 2.0 * link.round_trip_ms;
            Judgement {
                silence_ms: on_old_connection.max(on_new_connection),
                allowed_ms: down_after_ms,
                longest_wait_ms: PING_PERIOD_MS.min(down_after_ms)
                    + down_after_ms
                    + 2.0 * LONGEST_TICK_MS,
            }
        }
    }

    fn settings(self) -> Vec<String> {
        vec![format!("sentinel down-after-milliseconds mymaster {}", self.down_after_ms)]
    }
}

#[cfg(test)]
mod tests {
    use super::super::link::made::*;
    use super::*;

    #[test]
    fn it_needs_time_for_a_handshake_and_for_another_once_it_has_dropped_the_link() {
        let link = link(100, 280.0);
        let least_ms = |gap| {
            let holds = |&ms: &u32| {
                Sentinel { down_after_ms: ms.into() }.rule(link)(gap).silence_ms <= ms.into()
            };
            (1..10_000).find(holds).unwrap()
        };
        assert_eq!(least_ms(steady(link)), 660);
        assert_eq!(least_ms(Gap { round_trip_ms: 900.0, ..steady(link) }), 2 * 660);
        assert_eq!(least_ms(outage(link, 2000.0)), 4000 + 4 * 280);
    }
}
