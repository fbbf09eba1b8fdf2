//! Node B on another host. `session` starts an `agent` there through a shell, and the two exchange the
//! JSON lines of `message`. `clock_offset` puts the agent's stamps on our clock.

pub mod agent;
mod clock_offset;
mod message;
pub(crate) mod node;
pub mod session;
