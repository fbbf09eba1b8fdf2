//! Numbers to tables, plots and pages. Nothing here knows what a trial is.

pub mod chart;
pub mod distribution;
pub mod out_dir;
pub mod output;
pub mod page;
pub mod progress;
pub mod svg;
pub mod table;
