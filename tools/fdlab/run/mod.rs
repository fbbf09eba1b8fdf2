//! Starts nodes and injects faults.

pub mod flags;
pub mod floor;
pub mod hogs;
pub mod injector;
pub mod janitor;
pub mod launch;
pub mod pair;
pub mod ports;
pub mod procfs;
pub mod progress;
pub mod proxy;
pub mod scratch;
pub mod swarm;
pub mod tail;
pub mod trial;
pub mod words;
