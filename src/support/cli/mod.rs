//! What both programs need of a command line.

mod args;
mod command;
mod config_file;
mod exit;

pub use args::Args;
pub use command::{Command, Flag, flag, switch};
pub use exit::{Context, Exit, Result, failed, finish, usage, version};
