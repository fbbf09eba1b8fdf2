//! Provokes verdicts: acks a ping, falls silent, and waits for `declared_dead`.

use super::block::Method;
use super::node::MeasuredNode;
use super::sample::{Sample, SentAck};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_values::rng::Rng;
use kvnode_values::timing::Timing;

/// The check interval of the specification. Acks are spread evenly over it.
const CHECK_CYCLE: Nanos = 10 * MS;
/// Time for a node to go back to sleep after a verdict.
const SETTLE: Nanos = MS;
/// A ping or a verdict that is this late will not come.
pub const GIVE_UP: Nanos = 2 * SECOND;

/// Why a silence gave no sample.
pub(super) enum Miss {
    /// The node declared, or closed its connection, before it had its last ack.
    TooSoon,
    /// It declared before it had even connected.
    Unconnected,
    /// No verdict came.
    Lost,
    /// The node cannot be talked to.
    Broken(String),
}

/// Takes samples from one node, at moments that have no relation to its pings or its ticks.
pub(super) struct Sampler {
    interval: Nanos,
    timeout: Nanos,
    rng: Rng,
    /// When the last ack was planned for; `None` before the first.
    planned: Option<Nanos>,
}

impl Sampler {
    pub(super) fn new(timing: Timing, seed: u64) -> Self {
        let interval = timing.interval_ms.nanos();
        Self { interval, timeout: timing.timeout_ms.nanos(), rng: Rng::new(seed), planned: None }
    }

    /// A node with `--recover` must first declare the peer that has not answered yet.
    pub(super) fn prepare(&self, node: &mut MeasuredNode, method: Method) -> Result<(), Miss> {
        if method == Method::Recover {
            node.log.await_death(clock::now() + self.timeout + GIVE_UP).ok_or(Miss::Lost)?;
        }
        Ok(())
    }

    /// For a node with `--recover`. It has been declared dead, and one ack revives it.
    pub(super) fn after_revival(&mut self, node: &mut MeasuredNode) -> Result<Sample, Miss> {
        clock::sleep_until(self.plan_ack(clock::now()));
        let ack = self.ack(node, 0)?;
        self.await_sample(node, ack)
    }

    /// For a node that has just started, and declares only once.
    pub(super) fn after_start(&mut self, node: &mut MeasuredNode) -> Result<Sample, Miss> {
        for _ in 0..2 + self.rng.below(4) {
            self.ack(node, 0)?;
        }
        // Anywhere between two pings. A timeout is three intervals or more, so this is no death.
        let delay = self.rng.below(self.interval);
        let ack = self.ack(node, delay)?;
        self.await_sample(node, ack)
    }

    /// The next ack's time. It follows from the last ack's, and moves only by whole check cycles to
    /// wait for the verdict. If it followed the verdict, it would be in step with the node's ticks.
    fn plan_ack(&mut self, verdict_read_at: Nanos) -> Nanos {
        let any_phase =
            || verdict_read_at.saturating_sub(self.timeout) + self.rng.below(CHECK_CYCLE);
        let previous = self.planned.unwrap_or_else(any_phase);
        let wanted = previous + self.timeout + 2 * SETTLE + self.rng.below(CHECK_CYCLE / 3);
        let too_soon_by = (verdict_read_at + SETTLE).saturating_sub(wanted);
        *self.planned.insert(wanted + too_soon_by.next_multiple_of(CHECK_CYCLE))
    }

    fn ack(&self, node: &mut MeasuredNode, delay: Nanos) -> Result<SentAck, Miss> {
        let ping = node.peer.await_ping(clock::now() + self.interval + GIVE_UP);
        clock::sleep_until(clock::now() + delay);
        if node.log.await_death(0).is_some() {
            return Err(Miss::TooSoon);
        }
        node.peer.send(ping.map_err(Miss::Broken)?).map_err(Miss::Broken)
    }

    fn await_sample(&self, node: &mut MeasuredNode, ack: SentAck) -> Result<Sample, Miss> {
        let Some(verdict) = node.log.await_death(ack.at + self.timeout + GIVE_UP) else {
            // A node may replace a connection to a dead peer just as the ack comes. It then owes no verdict.
            let is_excused = node.peer.was_ack_dropped() && node.process.ended().is_none();
            return Err(if is_excused { Miss::TooSoon } else { Miss::Lost });
        };
        Sample::measure(ack, verdict, self.timeout).ok_or(Miss::TooSoon)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use fdlab_model::stats::Sorted;

    #[test]
    fn a_node_that_checks_every_10_ms_is_found_evenly_0_to_10_ms_late() {
        for (timeout_ms, block) in [(15, 100), (20, 100), (400, 100), (15, 1), (15, 2)] {
            let timing = Timing::whole(5, timeout_ms);
            let mut sampler = Sampler::new(timing, 0);
            let mut verdict_at = SECOND;
            let late_ms = |index| {
                if index % block == 0 {
                    sampler = Sampler::new(timing, index);
                }
                let ack_at = sampler.plan_ack(verdict_at);
                assert!(ack_at > verdict_at);
                let deadline = ack_at + timeout_ms * MS;
                verdict_at = deadline.next_multiple_of(10 * MS);
                (verdict_at - deadline) as f64 / MS as f64
            };
            let late_ms: Sorted = (0..5000).map(late_ms).collect();
            for share in [0.1, 0.5, 0.9, 0.99] {
                let found = late_ms.quantile(share).unwrap();
                assert!((found - 10.0 * share).abs() < 0.3, "{found} at {share}");
            }
        }
    }
}
