//! Detection latency: one trial (`inject`, `show`), a grid of them (`sweep`), and their report.

pub mod cells;
pub(crate) mod command;
mod diagnosis;
mod findings;
mod heatmap;
pub(crate) mod inject;
pub mod report;
pub(crate) mod results;
pub(crate) mod sampler;
mod scatter;
mod setups;
pub(crate) mod show;
mod tables;
mod timeline;
mod timeline_plot;
pub(crate) mod trial_table;
