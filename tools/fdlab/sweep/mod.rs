//! Detection latency: one trial (`inject`, `show`), a grid of them (`sweep`), and their report
//! (`aggregate`).

pub(crate) mod aggregate;
pub mod cells;
pub(crate) mod command;
mod diagnosis;
mod findings;
mod heatmap;
pub(crate) mod inject;
pub(crate) mod manifest;
mod report;
mod scatter;
mod schedule;
mod setups;
pub(crate) mod show;
mod tables;
mod timeline;
mod timeline_plot;
