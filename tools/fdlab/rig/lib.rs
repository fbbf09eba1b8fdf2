//! The test rig: it starts processes, causes faults and takes samples.
//!
//! `inject`, `jitter` and `scenario` are the three ways to take a sample. They keep time, so this
//! crate is optimised, unlike `fdlab` above it.
#![cfg(feature = "default")]

pub mod client_load;
pub mod disturbance;
pub mod floor;
pub mod hogs;
pub mod http;
pub mod inject;
pub mod jitter;
pub mod launch;
pub mod proxy;
pub mod remote;
pub mod scenario;
pub mod subject;
