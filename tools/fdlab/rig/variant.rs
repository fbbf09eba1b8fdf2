//! An implementation to measure.

use crate::launch::launcher::Launcher;

/// An implementation under a name of the user's choice.
pub struct NamedCommand {
    pub name: String,
    /// As the user wrote it.
    pub command: String,
    pub launcher: Launcher,
}
