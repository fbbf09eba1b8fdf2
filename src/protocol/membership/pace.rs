//! How much gossip each round needs.
//!
//! Where watchers find the deaths, counters are only a backstop, and may spread slowly. Gossip is
//! then thinned in two ways, each only while every live member allows it and no guest is live: the
//! others rely on fresh counters.

use super::table::MemberTable;
use kvnode_values::time::Nanos;
use serde::{Deserialize, Serialize};

/// The most counters in a slice.
pub(super) const SLICE: usize = 32;
/// Quiet members call their peers in one of so many rounds.
pub(super) const QUIET_ROUNDS: u64 = 30;
/// And in so many after any news. Members that join together miss each other's broadcasts.
const ROUNDS_AFTER_NEWS: u64 = 2;

/// How far a member lets gossip be thinned. Later variants allow more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GossipLevel {
    /// All counters in every round.
    #[default]
    Full,
    /// A slice of the counters in every round.
    Sliced,
    /// A slice in few of the rounds.
    Quiet,
}

/// One way of thinning gossip. Members learn at different times whether it is allowed, so each is
/// slow to start it, and slow to expect fresh counters again.
#[derive(Default)]
struct Thinning {
    forbidden_until: Nanos,
    expected_until: Nanos,
}

impl Thinning {
    fn review(&mut self, now: Nanos, allowed: bool, settling: Nanos) {
        let until = if allowed { &mut self.expected_until } else { &mut self.forbidden_until };
        *until = now.saturating_add(settling);
    }

    fn is_in_use(&self, now: Nanos) -> bool {
        now >= self.forbidden_until
    }

    /// `factor` if any member may be using it, else 1.
    fn slowdown(&self, now: Nanos, factor: u64) -> u64 {
        if now < self.expected_until { factor } else { 1 }
    }
}

/// What one round does.
#[derive(Clone, Copy)]
pub(super) struct RoundPlan {
    /// It calls live members and seeds, and not only those who are gone.
    pub calls_peers: bool,
    /// It sends a slice of the counters, and not all.
    pub sliced: bool,
    /// How many times slower than in full gossip a counter may spread.
    pub slowdown: u64,
}

/// Plans each round from who the members are.
pub(super) struct GossipPace {
    slices: Thinning,
    quiet: Thinning,
    round: u64,
    /// The last round that follows on news.
    stirred_through: u64,
}

impl GossipPace {
    /// `first_round` keeps members that start together from calling together.
    pub(super) fn new(first_round: u64) -> Self {
        Self {
            slices: Thinning::default(),
            quiet: Thinning::default(),
            round: first_round,
            stirred_through: 0,
        }
    }

    /// A record has changed.
    pub(super) fn stir(&mut self) {
        self.stirred_through = self.round + ROUNDS_AFTER_NEWS;
    }

    pub(super) fn plan(&mut self, now: Nanos, table: &MemberTable, has_guests: bool) -> RoundPlan {
        let least =
            table.live().map(|entry| entry.record.gossip).fold(table.own().record.gossip, Ord::min);
        let allowed = |level| !has_guests && least >= level;
        // Within this time every member has heard the same, if only from the backstop.
        let settling = table.timeouts.dead;
        self.slices.review(now, allowed(GossipLevel::Sliced), settling);
        self.quiet.review(now, allowed(GossipLevel::Quiet), settling);
        self.round += 1;
        let slices = table.unretired().count().div_ceil(SLICE).max(1) as u64;
        RoundPlan {
            calls_peers: !self.quiet.is_in_use(now)
                || self.round <= self.stirred_through
                || self.round.is_multiple_of(QUIET_ROUNDS),
            sliced: slices > 1 && self.slices.is_in_use(now),
            slowdown: self.slices.slowdown(now, slices) * self.quiet.slowdown(now, QUIET_ROUNDS),
        }
    }
}
