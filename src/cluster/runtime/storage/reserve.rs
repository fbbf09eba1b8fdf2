//! Space set aside in a file of its own, for deletes to use once the rest has run out.
//!
//! Free space does not show a quota, and other programs can fill the disk. Even a delete needs a
//! few new pages, so a store that had used the last byte could never be emptied.

use super::volume::Volume;
use kvnode_support::os::clock::{Nanos, SECOND};
use std::io::ErrorKind;
use std::sync::Arc;

const RESERVE: &str = "store.reserve";
const RETRY_AFTER: Nanos = SECOND;

/// Where the reserve is.
#[derive(Clone, Copy, PartialEq)]
enum ReserveState {
    NotTaken,
    /// It has this many bytes.
    Held(u64),
    /// It has been given up, or does not fit. Puts must not use what is left.
    Spent,
}

/// The reserve file.
pub(super) struct Reserve {
    volume: Arc<dyn Volume>,
    state: ReserveState,
    next_attempt: Nanos,
}

impl Reserve {
    /// Frees that of the last run, since opening the store may need it.
    pub(super) fn new(volume: Arc<dyn Volume>) -> Self {
        let _ = volume.remove(RESERVE);
        Self { volume, state: ReserveState::NotTaken, next_attempt: 0 }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.state == ReserveState::Spent
    }

    pub(super) fn spend(&mut self, now: Nanos) {
        let _ = self.volume.remove(RESERVE);
        self.state = ReserveState::Spent;
        self.next_attempt = now + RETRY_AFTER;
    }

    /// Takes `unit`, and as many more as the `pending` changes will need in the tree before the
    /// journal can be freed. Twice that must be free, or the next put would spend it again.
    pub(super) fn refill(&mut self, unit: u64, pending: u64, now: Nanos) {
        let bytes = unit * (1 + pending / (2 * unit));
        let fits = |held| held == bytes || (held > bytes && pending > 0);
        if matches!(self.state, ReserveState::Held(held) if fits(held)) || now < self.next_attempt {
            return;
        }
        let taken = self.volume.create(RESERVE).and_then(|file| {
            file.allocate(2 * bytes)?;
            file.set_length(bytes)
        });
        match taken.map_err(|error| error.kind()) {
            Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => self.spend(now),
            // A file system that cannot set space aside must do without.
            Ok(()) | Err(ErrorKind::Unsupported | ErrorKind::FileTooLarge) => {
                self.state = ReserveState::Held(bytes);
            }
            Err(_) => {
                self.state = ReserveState::NotTaken;
                self.next_attempt = now + RETRY_AFTER;
            }
        }
    }
}
