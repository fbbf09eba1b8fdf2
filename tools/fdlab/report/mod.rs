//! Numbers to tables, plots and pages.

pub mod advice;
pub mod chart;
pub mod comparison;
pub mod heatmap;
pub mod page;
pub mod scatter;
pub mod svg;
pub mod sweep;
pub mod table;

use kvnode::internal::base::cli::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// A folder for results, known to be writable before any work starts.
pub struct OutDir(PathBuf);

impl OutDir {
    pub fn create(path: &Path) -> Result<Self> {
        let probe = path.join(format!(".probe-{}", std::process::id()));
        let tried = fs::create_dir_all(path)
            .and_then(|()| fs::write(&probe, ""))
            .and_then(|()| fs::remove_file(&probe));
        tried.context(format!("--out: cannot write in {}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// Like `create`, for a command whose results must not mix with earlier ones.
    pub fn create_fresh(path: &Path, marker: &str) -> Result<Self> {
        if path.join(marker).exists() {
            let why = format!(
                "{} already holds results; choose another --out, or remove it",
                path.display()
            );
            return kvnode::internal::base::cli::failed(why);
        }
        Self::create(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// A reader sees the old file or the new one, never half of either.
    pub fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let (path, draft) =
            (self.0.join(name), self.0.join(format!(".{name}-{}", std::process::id())));
        let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path));
        written
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .context(format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}
