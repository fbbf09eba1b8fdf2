//! Small tools that every layer uses.

pub mod budget;
pub mod cli;
pub mod histogram;
pub mod lines;
pub mod mailbox;
pub mod notifier;
pub mod rng;
pub mod text;
pub mod thread;
pub mod ticker;
pub mod timing;
