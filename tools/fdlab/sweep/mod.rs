//! Detection latency: one trial (`inject`), a grid of them (`sweep`), and their report
//! (`aggregate`).

pub(crate) mod aggregate;
pub(crate) mod cells;
pub(crate) mod command;
mod heatmap;
pub(crate) mod inject;
mod manifest;
mod report;
mod scatter;
mod schedule;
mod setups;
