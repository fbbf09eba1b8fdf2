//! Whether this node is in the cluster that it was meant for.
//!
//! Clusters never merge. So a node that has founded or joined one by mistake must not serve as if
//! nothing were wrong. An address can also come to another cluster innocently, and then the cluster
//! that was there first, or is larger, must serve on.

use super::discovery::MAX_CANDIDATES;
use super::message::{MembershipMessage, SenderId};
use super::seeds::Seeds;
use super::{Membership, MembershipOutput};
use kvnode_values::address::Address;
use kvnode_values::text::clip;
use kvnode_values::time::{Nanos, Stamp};
use std::collections::BTreeSet;

/// For so many rounds after another cluster has claimed this node, the claim stands.
const CLAIM_ROUNDS: u64 = 60;
/// A cluster that has lost its founder calls that one's address within this time.
const YOUNG_FOR_MS: u64 = 600_000;

/// The signs that others expect this node in another cluster.
#[derive(Default)]
pub(super) struct Dispute {
    /// The seeds at which another cluster answered the latest call.
    foreign_seeds: BTreeSet<Address>,
    claimed_until: Nanos,
}

impl Dispute {
    pub(super) fn note_call(&mut self, seeds: &Seeds, to: &Address, is_foreign: bool) {
        if !is_foreign {
            self.foreign_seeds.remove(to);
        } else if seeds.has(to) {
            self.foreign_seeds.retain(|address| seeds.has(address));
            if self.foreign_seeds.len() < MAX_CANDIDATES {
                self.foreign_seeds.insert(to.clone());
            }
        }
    }
}

impl Membership {
    /// True if the sender is of another cluster, or has another name for its own.
    pub(super) fn notice_other_cluster(
        &mut self,
        now: Stamp,
        from: &SenderId,
        via: Option<&Address>,
        is_claim: bool,
    ) -> bool {
        let is_other = self.cluster.zip(from.cluster).is_some_and(|(ours, theirs)| ours != theirs);
        let has_other_name = self.sender().has_other_name(from);
        // Names settle who belongs where.
        let is_in_dispute = is_other && !has_other_name;
        match via {
            Some(address) => {
                self.dispute.note_call(&self.seeds, address, is_in_dispute);
                if is_in_dispute && self.table.unretired().any(|it| it.record.address == *address) {
                    self.out
                        .push(MembershipOutput::Send(address.clone(), MembershipMessage::Claim));
                }
            }
            None if is_in_dispute && is_claim => self.notice_claim(now),
            None => {}
        }
        let why = if has_other_name {
            let show =
                |name: Option<&str>| name.map_or("none".into(), |it| format!("'{}'", clip(it, 64)));
            let [ours, theirs] =
                [&self.config.cluster_name, &from.name].map(|it| show(it.as_deref()));
            format!("its --cluster_name is {theirs}, and this node's {ours}")
        } else if is_other {
            format!("that is {}; check --peers", from.cluster.unwrap_or_default())
        } else {
            return false;
        };
        let who = via.map_or(format!("node {}, which called us,", from.uid), |address| {
            format!("the node at {address}")
        });
        let text = format!("{who} belongs to another cluster, so it is ignored: {why}");
        self.log_rate_limited(now.mono, "cluster_mismatch", text);
        via.inspect(|address| self.refused(address, why));
        true
    }

    /// If this node has just founded its own cluster, it was probably wiped.
    fn notice_claim(&mut self, now: Stamp) {
        let own = &self.table.own().record;
        let is_young = now.wall_ms < own.joined_ms + YOUNG_FOR_MS || self.table.entries.len() == 1;
        if self.founder && (is_young || own.is_claimed) {
            let round = self.config.interval + self.config.interval_spread;
            self.dispute.claimed_until = now.mono + CLAIM_ROUNDS * round;
            self.review_claim(now.mono);
        }
    }

    /// Those who have joined meanwhile learn of the claim from this node's record.
    pub(super) fn review_claim(&mut self, now: Nanos) {
        let is_claimed = now < self.dispute.claimed_until;
        if is_claimed != self.table.own().record.is_claimed {
            self.table.edit(self.table.me, |record| record.is_claimed = is_claimed);
            self.table.beat(now);
            self.broadcast(now, &[self.table.me]);
        }
    }

    /// Why this node's cluster is in dispute, if it is.
    pub(super) fn why_disputed(&self) -> Option<String> {
        let records = || self.table.entries.values().map(|entry| &entry.record);
        // Where a member of this cluster used to be, it is the seed that has changed sides.
        let is_sign =
            |seed: &&Address| self.seeds.has(seed) && records().all(|it| it.address != **seed);
        let foreign: Vec<_> = self.dispute.foreign_seeds.iter().filter(is_sign).collect();
        let sign = match foreign.first() {
            Some(first) if foreign.len() >= self.table.unretired().count() => {
                format!("{first}, which is in its --peers, is in another cluster")
            }
            _ => {
                let founder = records().find(|record| record.is_claimed && !record.retired)?;
                format!("another cluster calls its founder, {}, as one of its own", founder.id)
            }
        };
        Some(format!(
            "this node may be in the wrong cluster: {sign}. If the other is the right one, start this \
             node on a new data folder with --peers; if both are, give each its own --cluster_name"
        ))
    }
}
