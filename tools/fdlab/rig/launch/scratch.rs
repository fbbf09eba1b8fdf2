//! Temporary folders.

use kvnode_support::cli::{Context, Result};
use kvnode_values::rng::Rng;
use std::sync::LazyLock;
use tempfile::TempDir;

/// A new, empty folder that is removed with its contents when it is dropped.
pub fn scratch() -> Result<TempDir> {
    TempDir::with_prefix(prefix()).context("cannot create a temporary folder")
}

/// For a process that is about to exit while its other threads still hold some.
pub fn remove_all() {
    let entries = std::fs::read_dir(std::env::temp_dir()).into_iter().flatten().flatten();
    let own = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix()));
    own.for_each(|entry| _ = std::fs::remove_dir_all(entry.path()));
}

/// Random, since processes in different containers may have one id and one temporary folder.
fn prefix() -> &'static str {
    static PREFIX: LazyLock<String> =
        LazyLock::new(|| format!("fdlab-{:016x}-", Rng::from_entropy().bits()));
    &PREFIX
}
