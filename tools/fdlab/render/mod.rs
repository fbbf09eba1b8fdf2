//! Numbers to tables, plots and pages. Nothing here knows what a trial is.

pub mod chart;
pub mod distribution;
pub(crate) mod figure;
mod latex;
pub mod out_dir;
pub mod output;
pub mod page;
pub mod progress;
pub(crate) mod save;
pub mod svg;
pub mod table;
mod terminal;
