//! Plain values that every layer speaks of. Nothing here can reach a clock, a socket or a disk, so
//! the pure protocols may use all of it.

pub mod address;
pub mod cause;
pub mod level;
pub mod millis;
pub mod rng;
pub mod stall;
pub mod tags;
pub mod text;
pub mod time;
pub mod timing;
