//! Starts processes, observes them, and makes sure that they end.

pub mod cleanup;
pub mod launcher;
pub mod ports;
pub mod procfs;
pub mod program;
pub mod running;
pub mod scratch;
pub mod unnamed_file;
pub mod wait;
pub mod words;
