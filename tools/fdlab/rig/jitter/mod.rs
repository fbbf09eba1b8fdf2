//! Plays the peer of a detector, withholds an ack, and times the verdict.

pub mod block;
mod log_follower;
mod node;
mod peer;
pub mod sample;
pub mod sampler;
