//! Sleeping on an absolute io_uring timeout.
//!
//! compio's own timers are not rounded, but they reach the kernel as a span that starts only after
//! the same call's submissions. The time that a send takes, or a pre-emption, would be added to it.

use async_baseline::clock;
use async_baseline::runtime::Sleep;
use compio::driver::{OpCode, OpEntry};
use io_uring::opcode;
use io_uring::types::{TimeoutFlags, Timespec};
use std::time::Duration;

/// `IORING_OP_TIMEOUT` at a time on `CLOCK_MONOTONIC`.
struct Timeout(Box<Timespec>);

// SAFETY: the entry points only into the box, which the driver keeps until the operation completes.
unsafe impl OpCode for Timeout {
    type Control = ();

    fn create_entry(&mut self, _: &mut ()) -> OpEntry {
        opcode::Timeout::new(&*self.0).flags(TimeoutFlags::ABS).build().into()
    }
}

/// A timer in the current runtime's ring.
pub struct Timer;

impl Sleep for Timer {
    async fn sleep_until(&self, at: u64) {
        // Expiry is reported as the error ETIME, so the clock is the judge.
        while clock::now() < at {
            let _ =
                compio::runtime::submit(Timeout(Box::new(Duration::from_nanos(at).into()))).await;
        }
    }
}
