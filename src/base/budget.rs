//! Memory that all connections share, so that a thousand of them cannot each take their most.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SHARED_BYTES: usize = 256 * 1024 * 1024;
/// Each holder has this much without asking, so a flood of large messages never costs a small one.
pub const FREE_BYTES: usize = 16 * 1024;

#[derive(Debug, Default)]
pub struct Budget(AtomicUsize);

/// A share of a budget, given back when it is dropped.
#[derive(Debug)]
pub struct Claim(&'static Budget, usize);

impl Budget {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn claim(&'static self) -> Claim {
        Claim(self, 0)
    }
}

impl Claim {
    /// False, with nothing changed, if others hold too much. Alone, it may have any amount.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let (old, new) = (self.1, bytes.saturating_sub(FREE_BYTES));
        let trade = |used: usize| {
            Some(used - old + new).filter(|&sum| sum <= SHARED_BYTES || new <= old || used == old)
        };
        let granted = old == new || self.0.0.fetch_update(Relaxed, Relaxed, trade).is_ok();
        self.1 = if granted { new } else { old };
        granted
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_budget_refuses_only_large_claims_until_one_is_dropped() {
        static BUDGET: Budget = Budget::new();
        let (mut first, mut second) = (BUDGET.claim(), BUDGET.claim());
        assert!(first.resize(2 * SHARED_BYTES));
        assert!(second.resize(FREE_BYTES) && !second.resize(FREE_BYTES + 1));
        drop(first);
        assert!(second.resize(SHARED_BYTES));
    }
}
