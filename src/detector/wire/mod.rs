//! The line protocol: one JSON object a line, over TCP.

mod arrival;
pub mod client;
pub(crate) mod dial;
pub mod framing;
pub mod gate;
pub mod link;
pub mod listener;
pub mod message;
pub(crate) mod peeking;
pub mod request_target;
pub mod serve;
pub mod slots;
pub mod stream;
