//! Choosing settings from a recorded link: try one (`replay`), or search for the best (`advise`).

pub(crate) mod command;
mod gap_plot;
mod input;
pub(crate) mod replay;
pub mod report;
mod system_report;
