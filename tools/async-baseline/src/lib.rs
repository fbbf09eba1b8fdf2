//! The kvnode pair as async code: all that does not depend on the runtime.
//!
//! Each program in `bin/` supplies a [`runtime::Runtime`] and starts the tasks.

pub mod clock;
pub mod config;
pub mod detector;
mod inbox;
pub mod log;
pub mod node;
pub mod runtime;
mod sched;
pub mod server;
mod stamp;
mod ticker;
mod verdict;
mod wire;
