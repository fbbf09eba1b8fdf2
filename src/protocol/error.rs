//! The store's errors.

use serde::{Deserialize, Serialize};
use std::fmt;

/// Why a read or a write failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreError {
    /// The key, the value or an option is not acceptable.
    Invalid(String),
    /// The node is read-only, has left, or has been retired.
    Forbidden(String),
    /// Nothing was written, and trying later may work: the node is still syncing, is busy, waits
    /// for its disk, or cannot reach the members that it needs.
    Unavailable(String),
    /// The write may or may not have been made: another member or the disk did not answer, or the
    /// disk failed and the write could not be undone.
    OutcomeUnknown(String),
    /// Nothing was written, because the disk is full. Reads and deletes go on.
    DiskFull,
    /// The disk or the store failed. Nothing was written.
    Storage(String),
    /// Nothing was written, because the key is not as the write's condition requires.
    ConditionFailed,
}

/// The wire's form of the error, which keeps serde out of the public type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "StoreError", rename_all = "snake_case")]
pub(crate) enum WireError {
    Invalid(String),
    Forbidden(String),
    Unavailable(String),
    OutcomeUnknown(String),
    DiskFull,
    Storage(String),
    ConditionFailed,
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(why)
            | Self::Forbidden(why)
            | Self::Unavailable(why)
            | Self::OutcomeUnknown(why) => f.write_str(why),
            Self::DiskFull => f.write_str(
                "the disk is full, or a quota or file-size limit is reached; free some space or delete keys. Nothing acknowledged is lost, and reads go on",
            ),
            Self::ConditionFailed => f.write_str(
                "the key is not as the condition requires, so nothing was written; read it again",
            ),
            Self::Storage(why) => write!(f, "storage failed: {why}"),
        }
    }
}

impl std::error::Error for StoreError {}

impl StoreError {
    #[doc(hidden)]
    pub fn of(error: std::io::Error) -> Self {
        Self::Storage(error.to_string())
    }
}
