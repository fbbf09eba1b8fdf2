//! Choosing settings from a recorded link: try one (`replay`), or search for the best (`advise`).

pub mod command;
mod input;
mod quality;
mod recording;
pub mod replay;
mod report;
mod search;
