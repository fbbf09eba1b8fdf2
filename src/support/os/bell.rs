//! A precise sleep that another thread can cut short without taking a lock.

use super::clock::{self, Nanos, SECOND};
use std::ptr;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const QUIET: u32 = 0;
const RUNG: u32 = 1;
const WAITING: u32 = 2;

/// A wake-up signal on a futex. One thread waits; any thread, or a signal handler, rings. A ring that
/// comes while nobody waits ends the next wait at once.
#[derive(Debug, Default)]
pub struct Bell(AtomicU32);

impl Bell {
    pub const fn new() -> Self {
        Self(AtomicU32::new(QUIET))
    }

    pub fn ring(&self) {
        if self.0.swap(RUNG, SeqCst) == WAITING {
            let op = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
            // SAFETY: the futex word lives as long as `self`.
            unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), op, 1) };
        }
    }

    /// Sleeps until the bell rings.
    pub fn wait(&self) {
        while !self.wait_until(clock::now() + 3600 * SECOND) {}
    }

    /// Like `wait_until`, but spins for the last `spin`: waking from sleep takes tens of
    /// microseconds, and a spinning thread is already awake. A ring ends only the sleep.
    pub fn wait_exactly(&self, deadline: Nanos, spin: Nanos) -> bool {
        if self.wait_until(deadline.saturating_sub(spin)) {
            return true;
        }
        clock::spin_until(deadline, || true);
        false
    }

    /// Sleeps until `deadline` on the monotonic clock. True if the bell rang first.
    pub fn wait_until(&self, deadline: Nanos) -> bool {
        let until =
            libc::timespec { tv_sec: (deadline / SECOND) as _, tv_nsec: (deadline % SECOND) as _ };
        // WAIT_BITSET is the variant that takes an absolute time.
        let op = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
        if self.0.compare_exchange(QUIET, WAITING, SeqCst, SeqCst).is_ok() {
            while self.0.load(SeqCst) == WAITING && clock::now() < deadline {
                let (word, any) = (self.0.as_ptr(), libc::FUTEX_BITSET_MATCH_ANY);
                // SAFETY: the futex word and `until` outlive the call.
                unsafe {
                    libc::syscall(
                        libc::SYS_futex,
                        word,
                        op,
                        WAITING,
                        &until,
                        ptr::null::<u32>(),
                        any,
                    )
                };
            }
        }
        self.0.swap(QUIET, SeqCst) == RUNG
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::clock::MS;

    #[test]
    fn a_sleep_never_ends_early() {
        let deadline = clock::now() + 5 * MS;
        assert!(!Bell::new().wait_until(deadline));
        assert!(clock::now() >= deadline);
    }

    #[test]
    fn a_ring_is_heard_once_whether_it_comes_before_or_during_the_wait() {
        let bell = Bell::new();
        bell.ring();
        assert!(bell.wait_until(clock::now() + 60 * SECOND));
        assert!(!bell.wait_until(0));
        std::thread::scope(|scope| {
            scope.spawn(|| bell.ring());
            assert!(bell.wait_until(clock::now() + 60 * SECOND));
        });
    }
}
