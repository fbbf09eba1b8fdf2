//! A temporary folder, removed when dropped.

use kvnode_support::cli::{Context, Result};
use kvnode_values::rng::Rng;
use std::fs;
use std::path::{Path, PathBuf};

/// A new, empty folder that is removed with its contents when this is dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Result<Self> {
        let path = std::env::temp_dir().join(format!("fdlab-{:016x}", Rng::from_entropy().bits()));
        fs::create_dir(&path).context(format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
