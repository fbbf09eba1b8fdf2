//! The line protocol: one JSON object a line, over TCP.

pub(crate) mod client;
pub(crate) mod dial;
pub(crate) mod framing;
pub(crate) mod gate;
pub(crate) mod link;
pub(crate) mod listener;
pub(crate) mod message;
mod places;
pub(crate) mod request_target;
pub(crate) mod serve;
pub(crate) mod stream;
