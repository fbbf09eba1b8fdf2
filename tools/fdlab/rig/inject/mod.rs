//! Runs a pair of nodes, and causes a fault at a chosen phase of the heartbeat cycle.

pub mod injector;
mod log;
mod machine;
mod monitored;
pub mod pair;
pub mod plan;
pub(crate) mod tail;
