//! Clocks, sleeping, scheduling, signals, sockets and files: every system call that `std` lacks, and
//! the only `unsafe`.
#![allow(unsafe_code)]

pub mod bell;
pub mod cgroup;
pub mod clock;
pub mod file;
pub mod frames;
pub mod interfaces;
pub mod namespace;
pub mod peek;
pub mod pipe;
pub mod process;
pub mod runqueue;
pub mod sched;
pub mod signal;
pub mod socket;
pub mod thread_limit;

pub use nix::errno::Errno;
pub use nix::sys::signal::Signal;
