//! Race mode: several threads wake for each step of a heartbeat, and the first one to run takes it.
//!
//! One thread that wakes on a busy core sometimes waits a whole scheduler tick. Several threads that
//! otherwise sleep are seldom all unlucky. A racer can also be pre-empted halfway through a step, so
//! none may wait for another.
//!
//! | Step | Racers | Their claim |
//! |---|---|---|
//! | Send a ping | `pair/pinger.rs` | `relay` |
//! | Answer it | `responders` | `answers` |
//! | Read the ack | The reader, and any other racer that finds it unread | `pair/acks.rs` |
//! | Declare | `deadline` | `pair/checker.rs` and `pair/handoff.rs` |

mod answers;
mod crew;
mod deadline;
mod plan;
mod racer;
mod relay;
mod responders;
mod socket_relay;

pub(crate) use crew::{Cores, Crew, ping_delay};
pub(crate) use deadline::{Race, Racers};
pub use responders::{Pings, Responders};
pub(crate) use socket_relay::SocketRelay;

// `tests/models` compiles the claims again, on loom's.
use std::sync::atomic::AtomicU64;
