//! The test rig: it starts processes, causes faults and takes samples.
//!
//! `inject`, `jitter`, `limit` and `scenario` are the ways to take a sample. They keep time, so this
//! crate is optimised, unlike `fdlab` above it.
#![cfg(feature = "default")]

pub mod client_load;
pub mod disturbance;
pub mod floor;
pub mod hogs;
mod hold_ups;
pub mod http;
pub mod inject;
pub mod interference;
pub mod jitter;
pub mod launch;
pub mod limit;
pub mod network;
pub mod proxy;
pub mod remote;
pub mod scenario;
pub mod subject;
