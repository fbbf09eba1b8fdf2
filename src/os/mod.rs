//! Clocks, sleeping, scheduling, signals and sockets: the only `unsafe` in the package.
#![allow(unsafe_code)]

pub(crate) mod bell;
pub(crate) mod clock;
pub(crate) mod process;
pub(crate) mod runqueue;
pub(crate) mod sched;
pub(crate) mod signal;
pub(crate) mod socket;
pub(crate) mod thread_limit;
