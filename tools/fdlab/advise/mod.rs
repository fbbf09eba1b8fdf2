//! Choosing settings from a recorded link: try one (`replay`), or search for the best (`advise`).

pub(crate) mod command;
mod gap;
mod injected;
mod input;
mod quality;
mod reader;
mod recording;
pub(crate) mod replay;
mod report;
mod search;
