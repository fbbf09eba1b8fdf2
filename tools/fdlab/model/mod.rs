//! What every job speaks of: faults, links, setups, log records and statistics.
//! Nothing here starts a process or writes a file.

pub mod fault;
pub mod lenient;
pub mod link;
pub mod node_settings;
pub mod record;
pub mod setup;
pub mod stats;
