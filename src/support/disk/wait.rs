//! Lets other threads see that one is stuck on the disk.

use crate::os::clock::{self, Nanos};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// When a thread began the work on the disk that it is doing now; 0 while it does none.
#[derive(Default)]
pub struct DiskWait(AtomicU64);

impl DiskWait {
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.store(clock::now(), Relaxed);
        let result = work();
        self.0.store(0, Relaxed);
        result
    }

    pub fn so_far(&self) -> Nanos {
        match self.0.load(Relaxed) {
            0 => 0,
            began => clock::now().saturating_sub(began).max(1),
        }
    }
}
