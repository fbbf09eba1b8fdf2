//! Starts processes, observes them, and makes sure that they end.

pub(crate) mod cleanup;
pub(crate) mod launcher;
pub(crate) mod ports;
pub(crate) mod procfs;
pub(crate) mod program;
pub(crate) mod running;
pub(crate) mod scratch;
pub(crate) mod unnamed_file;
pub(crate) mod wait;
pub(crate) mod words;
