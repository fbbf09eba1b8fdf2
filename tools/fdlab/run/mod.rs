//! Starts nodes and injects faults.

pub mod cleanup;
pub mod flags;
pub mod floor;
pub mod hogs;
pub mod injector;
pub mod launch;
pub mod pair;
pub mod ports;
pub mod procfs;
pub mod progress;
pub mod proxy;
pub mod scratch;
pub mod tail;
pub mod trial;
pub mod words;
pub mod worker_pool;
