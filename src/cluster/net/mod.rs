//! The member's one port, and its calls to other members.

mod admission;
pub(super) mod port;
pub(super) mod transport;

pub(super) use admission::same_token;
