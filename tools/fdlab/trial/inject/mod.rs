//! Runs a pair of nodes, and causes a fault at a chosen phase of the heartbeat cycle.

pub(crate) mod injector;
mod log;
mod machine;
mod monitored;
pub(crate) mod pair;
pub(crate) mod plan;
pub(crate) mod tail;
