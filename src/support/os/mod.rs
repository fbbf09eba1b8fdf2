//! Clocks, sleeping, scheduling, signals and sockets: the only `unsafe` in the package.
#![allow(unsafe_code)]

pub mod bell;
pub mod clock;
pub mod process;
pub mod runqueue;
pub mod sched;
pub mod signal;
pub mod socket;
pub mod thread_limit;
