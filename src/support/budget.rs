//! Memory that all connections share, so that a thousand of them cannot each take their most.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SHARED_BYTES: usize = 256 * 1024 * 1024;
/// Each holder has this much without asking, so a flood of large messages never costs a small one.
pub const FREE_BYTES: usize = 16 * 1024;

/// A pool of 256 MiB that claims draw on.
#[derive(Debug, Default)]
pub struct Budget {
    used: AtomicUsize,
}

/// A share of a budget, given back when it is dropped.
#[derive(Debug)]
pub struct Claim {
    budget: &'static Budget,
    /// What it holds beyond its free bytes.
    held: usize,
}

impl Budget {
    pub const fn new() -> Self {
        Self { used: AtomicUsize::new(0) }
    }

    pub fn claim(&'static self) -> Claim {
        Claim { budget: self, held: 0 }
    }
}

impl Claim {
    /// False, with nothing changed, if others hold too much. Alone, it may have any amount.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let wanted = bytes.saturating_sub(FREE_BYTES);
        if wanted == self.held {
            return true;
        }
        let new_total = |used: usize| {
            let total = used - self.held + wanted;
            let alone = used == self.held;
            (total <= SHARED_BYTES || wanted < self.held || alone).then_some(total)
        };
        let granted = self.budget.used.fetch_update(Relaxed, Relaxed, new_total).is_ok();
        if granted {
            self.held = wanted;
        }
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
