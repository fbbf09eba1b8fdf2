//! Log messages from the pure code.

use kvnode_values::level::Level;

/// A log message that pure code returns, for the runtime to write.
#[derive(Debug)]
pub struct Note {
    pub level: Level,
    pub event: &'static str,
    pub text: String,
}

impl Note {
    pub fn debug(event: &'static str, text: String) -> Self {
        Self { level: Level::Debug, event, text }
    }

    pub fn info(event: &'static str, text: String) -> Self {
        Self { level: Level::Info, event, text }
    }

    pub fn warning(event: &'static str, text: String) -> Self {
        Self { level: Level::Warn, event, text }
    }

    pub fn error(event: &'static str, text: String) -> Self {
        Self { level: Level::Error, event, text }
    }
}
