//! Numbers to tables, plots and pages. Nothing here knows what a trial is.

pub(crate) mod chart;
pub(crate) mod distribution;
pub(crate) mod figure;
mod latex;
pub(crate) mod number;
pub(crate) mod out_dir;
pub(crate) mod output;
pub(crate) mod page;
pub(crate) mod progress;
pub(crate) mod save;
pub(crate) mod svg;
pub(crate) mod table;
