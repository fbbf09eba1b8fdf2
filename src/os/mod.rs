//! Clocks, sleeping, scheduling and signals: the only `unsafe` in the package.
#![allow(unsafe_code)]

pub mod bell;
pub mod clock;
pub mod process;
pub mod sched;
pub mod signal;
