//! The levels of a log.

/// How much a log says, as in `--log_level`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}
