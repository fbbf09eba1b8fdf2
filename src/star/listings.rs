//! How a slow thread gets a copy of the table from the checker, which never waits for it.

use super::table::Listing;
use crate::base::mailbox::Mailbox;
use crate::os::bell::Bell;
use crate::os::clock::Nanos;
use std::sync::{Arc, OnceLock};

const MAX_ASKERS: usize = 256;

/// A place for one answer. It is no channel, because sending on one takes a lock that a pre-empted
/// asker could hold.
#[derive(Default)]
struct Asker {
    answer: OnceLock<Arc<Listing>>,
    answered: Bell,
}

/// The threads that wait for a listing.
pub(super) struct ListingRequests(Mailbox<Arc<Asker>>);

impl ListingRequests {
    pub(super) fn new() -> Self {
        Self(Mailbox::new(MAX_ASKERS))
    }

    /// `None` if too many ask, or no answer has come by `until`.
    pub(super) fn ask(&self, until: Nanos) -> Option<Arc<Listing>> {
        let asker = Arc::<Asker>::default();
        if self.0.put(asker.clone(), 0) {
            asker.answered.wait_until(until);
        }
        asker.answer.get().cloned()
    }

    /// Makes one copy for all who wait, if anyone does.
    pub(super) fn answer(&self, copy: impl FnOnce() -> Listing) {
        // Gathered first, so that nobody gets a copy made before they asked.
        let askers: Vec<_> = std::iter::from_fn(|| self.0.take()).take(MAX_ASKERS).collect();
        if askers.is_empty() {
            return;
        }
        let listing = Arc::new(copy());
        for asker in askers {
            let _ = asker.answer.set(listing.clone());
            asker.answered.ring();
        }
    }
}
