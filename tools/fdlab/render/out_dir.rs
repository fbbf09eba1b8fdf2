//! Where results go.

use kvnode_support::cli::{Context, Result, failed, usage};
use std::fs;
use std::path::{Path, PathBuf};

pub(crate) const REPORT: &str = "report.html";

/// A folder for results, known to be writable before any work starts.
pub struct OutDir(PathBuf);

impl OutDir {
    pub fn create(path: &Path) -> Result<Self> {
        if path.as_os_str().is_empty() {
            return usage("--out is empty; name a folder");
        }
        let probe = path.join(format!(".probe-{}", std::process::id()));
        let tried = fs::create_dir_all(path)
            .and_then(|()| fs::write(&probe, ""))
            .and_then(|()| fs::remove_file(&probe));
        tried.context(format!("--out: cannot write in {}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// Like `create`, for a report that may replace an earlier one of its own kind, and no other.
    pub fn for_report(path: &Path, title: &str) -> Result<Self> {
        let out = Self::create(path)?;
        if let Ok(earlier) = fs::read(path.join(REPORT))
            && !String::from_utf8_lossy(&earlier).contains(&format!("<title>{title}</title>"))
        {
            return failed(format!(
                "{} holds another kind of {REPORT}; choose another --out",
                path.display()
            ));
        }
        Ok(out)
    }

    /// Like `create`, for a command whose results must not mix with earlier ones.
    pub fn create_fresh(path: &Path, marker: &str) -> Result<Self> {
        let out = Self::create(path)?;
        if path.join(marker).exists() || path.join(REPORT).exists() {
            let why = format!(
                "{} already holds results; choose another --out, or remove it",
                path.display()
            );
            return failed(why);
        }
        Ok(out)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn remove(&self, is_stale: fn(&str) -> bool) -> Result<()> {
        let entries = fs::read_dir(&self.0).context(self.0.display())?.flatten();
        let mut stale = entries.filter(|entry| is_stale(&entry.file_name().to_string_lossy()));
        stale.try_for_each(|entry| match fs::remove_file(entry.path()) {
            // Another shard may be writing its report too.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.context(format!("cannot replace {}", entry.path().display())),
        })
    }

    /// A reader sees the old file or the new one, never half of either.
    pub fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.0.join(name);
        let draft = self.0.join(format!(".{name}-{}", std::process::id()));
        let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path));
        written
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .context(format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}
