//! Runs a pair of nodes, and causes a fault at a chosen phase of the heartbeat cycle.

pub mod injector;
mod log;
pub mod pair;
pub mod plan;
mod tail;
