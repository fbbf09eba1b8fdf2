//! Node B on another host. `session` starts an `agent` there through a shell, and the two exchange the
//! JSON lines of `message`. `clock_offset` puts the agent's stamps on our clock.

pub(crate) mod agent;
mod clock_offset;
pub(crate) mod flags;
mod message;
pub(crate) mod node;
pub(crate) mod session;
