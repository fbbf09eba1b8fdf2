//! The line protocol: one JSON object a line, over TCP.

pub(crate) mod client;
pub(crate) mod dial;
pub(crate) mod framing;
pub(crate) mod listener;
pub(crate) mod message;
mod places;
pub(crate) mod serve;
