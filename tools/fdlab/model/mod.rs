//! What every job speaks of: faults, links, setups, log records and statistics.
//! Nothing here starts a process or writes a file.

pub(crate) mod estimate;
pub(crate) mod fault;
pub(crate) mod lenient;
pub(crate) mod link;
pub(crate) mod median_interval;
pub(crate) mod node_settings;
pub(crate) mod poisson;
pub(crate) mod quantile_interval;
pub(crate) mod quantile_ratio;
pub(crate) mod record;
pub(crate) mod setup;
pub(crate) mod stats;
pub(crate) mod student;
pub(crate) mod text_file;
