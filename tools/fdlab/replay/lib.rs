//! Reads recordings of a link, replays detectors on them, and searches for the best settings.
#![cfg(feature = "default")]

#[cfg(test)]
mod calibration;
pub mod clustering;
pub mod family;
pub mod gap;
mod holes;
mod injected;
pub mod margin;
pub mod quality;
pub mod reader;
pub mod recording;
pub mod search;
pub mod systems;
pub mod trace;
