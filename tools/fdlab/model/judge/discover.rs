//! Finds run folders.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

pub const INJECTOR_LOG: &str = "injector.jsonl";
pub const DETECTOR_LOG: &str = "A.jsonl";
pub const MONITORED_LOG: &str = "B.jsonl";

/// A folder with the logs of one run or several. A log that is absent is `None`.
#[derive(Debug)]
pub struct RunFolder {
    pub path: PathBuf,
    pub injector: Option<PathBuf>,
    pub detector: Option<PathBuf>,
}

impl RunFolder {
    /// A folder that our own injector wrote.
    pub fn ours(path: &Path) -> Self {
        let present = |name| Some(path.join(name)).filter(|file| file.exists());
        Self { path: path.into(), injector: present(INJECTOR_LOG), detector: present(DETECTOR_LOG) }
    }
}

/// Every folder at any depth that holds an injector's or a detector's log, once each, in order.
pub fn find(roots: &[PathBuf], notes: &mut Vec<String>) -> Vec<RunFolder> {
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    let mut pending: Vec<_> = roots.iter().rev().cloned().collect();
    while let Some(path) = pending.pop() {
        if !seen.insert(fs::canonicalize(&path).unwrap_or_else(|_| path.clone())) {
            continue;
        }
        let mut entries: Vec<_> = match fs::read_dir(&path) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            Err(error) => {
                notes.push(format!("{}: skipped: {error}", path.display()));
                continue;
            }
        };
        entries.sort();
        let mut run = RunFolder { path, injector: None, detector: None };
        let mut folders = Vec::new();
        for entry in entries {
            let name = entry.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            if entry.is_dir() {
                folders.push(entry);
            } else if is(INJECTOR_LOG) && run.injector.is_none() && entry.is_file() {
                run.injector = Some(entry);
            } else if is(DETECTOR_LOG) && run.detector.is_none() && entry.is_file() {
                run.detector = Some(entry);
            } else if (is(INJECTOR_LOG) || is(DETECTOR_LOG)) && !entry.is_file() {
                notes.push(format!("{}: skipped: a broken link, or not a file", entry.display()));
            } else if name.to_lowercase().contains(".jsonl")
                && !is(MONITORED_LOG)
                && !name.starts_with('.')
            {
                notes.push(format!(
                    "{}: skipped: not {DETECTOR_LOG} or {INJECTOR_LOG}",
                    entry.display()
                ));
            }
        }
        pending.extend(folders.into_iter().rev());
        if run.injector.is_some() || run.detector.is_some() {
            found.push(run);
        }
    }
    found
}
