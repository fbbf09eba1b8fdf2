//! How a slow thread gets a copy of the table from the checker, which never waits for it, and
//! that copy as clients see it.

use super::table::Listing;
use crate::wire::{message::WorkerRow, serve::TOO_MANY_ANSWERS};
use kvnode_support::budget::Claim;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::queue::mailbox::Mailbox;
use std::sync::{Arc, OnceLock};

const MAX_ASKERS: usize = 256;
pub(super) const TOO_MANY_LISTINGS: &str = "too many WORKERS requests at once; try again";
/// What a worker takes while a listing is built, beside its id and its tags.
const ROW_BYTES: usize = 160;

/// The workers in order of id, if there is `room` for the answer.
pub(super) fn rows<'a>(
    listing: &'a Listing,
    room: &mut Claim,
) -> Result<Vec<WorkerRow<'a>>, &'static str> {
    let bytes = listing.workers.iter().map(|worker| {
        let tags = worker.tags.iter().map(|(name, value)| name.len() + value.len() + 6);
        ROW_BYTES + worker.id.len() + tags.sum::<usize>()
    });
    if !room.resize(bytes.sum()) {
        return Err(TOO_MANY_ANSWERS);
    }
    let now = clock::now();
    let mut rows: Vec<_> = (listing.workers.iter())
        .map(|worker| WorkerRow {
            worker_id: worker.id.as_ref().into(),
            since_last_ms: now.saturating_sub(worker.at) / MS,
            generation: worker.generation,
            remembered: worker.remembered,
            tags: worker.tags.clone(),
        })
        .collect();
    rows.sort_unstable_by(|a, b| a.worker_id.cmp(&b.worker_id));
    Ok(rows)
}

/// A slot for one answer. It is no channel, because sending on one takes a lock that a pre-empted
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
