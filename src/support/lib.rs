//! What the threads of a node and of the laboratory stand on: system calls, queues, files and flags.

pub mod budget;
pub mod cli;
pub mod disk;
pub mod histogram;
pub mod os;
pub mod queue;
pub mod scoped;
pub mod terminal;
pub mod thread;
pub mod ticker;
