//! The line protocol: one JSON object a line, over TCP.

pub mod client;
pub mod framing;
pub mod listener;
pub mod message;
pub mod serve;
