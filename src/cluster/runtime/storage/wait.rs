//! Lets other threads see that one is stuck on the disk.

use kvnode_support::os::clock::{self, Nanos, SECOND};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A disk that has not answered for this long counts as hung.
pub(crate) const HUNG_AFTER: Nanos = 5 * SECOND;

/// When a thread began the work on the disk that it is doing now; 0 while it does none.
#[derive(Default)]
pub(crate) struct DiskWait(AtomicU64);

impl DiskWait {
    pub(crate) fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.store(clock::now(), Relaxed);
        let result = work();
        self.0.store(0, Relaxed);
        result
    }

    pub(crate) fn so_far(&self) -> Nanos {
        match self.0.load(Relaxed) {
            0 => 0,
            began => clock::now().saturating_sub(began),
        }
    }
}

pub(crate) fn hung_disk(waited: Nanos) -> String {
    format!("the store has been waiting for its disk for {} s", waited / SECOND)
}
