//! Detection latency: one trial (`inject`), a grid of them (`sweep`), and their report
//! (`aggregate`).

pub mod aggregate;
pub mod cells;
pub mod command;
mod heatmap;
pub mod inject;
mod manifest;
mod report;
mod scatter;
mod schedule;
