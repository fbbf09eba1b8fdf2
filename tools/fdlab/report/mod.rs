//! Numbers to tables, plots and pages.

pub mod advice;
pub mod chart;
pub mod comparison;
pub mod heatmap;
mod out_dir;
pub mod page;
pub mod scatter;
pub mod svg;
pub mod sweep;
pub mod table;

pub use out_dir::{OutDir, REPORT};
