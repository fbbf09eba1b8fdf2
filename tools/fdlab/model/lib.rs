//! What every job speaks of: faults, links, setups, log records and statistics.
//! Nothing here starts a process or writes a file.
#![cfg(feature = "default")]

pub mod estimate;
pub mod fault;
pub mod hold_up;
pub mod judge;
pub mod lenient;
pub mod link;
pub mod median_interval;
pub mod node_settings;
pub mod number;
pub mod outcome;
pub mod poisson;
pub mod quantile_interval;
pub mod quantile_ratio;
pub mod record;
pub mod sched_class;
pub mod setup;
pub mod stats;
pub mod student;
pub mod tally;
pub mod text_file;
