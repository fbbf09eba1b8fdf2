//! Temporary folders.

use kvnode_support::cli::{Context, Result};
use tempfile::TempDir;

/// A new, empty folder that is removed with its contents when it is dropped.
pub fn scratch() -> Result<TempDir> {
    TempDir::with_prefix("fdlab-").context("cannot create a temporary folder")
}
