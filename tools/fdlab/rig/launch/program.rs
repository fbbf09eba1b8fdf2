//! The files that a command runs: where they are, which build they are, and whom they run as.

use super::procfs;
use kvnode_support::thread::lock;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::hash::Hasher;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::time::SystemTime;

/// That bit of a file's mode.
const SET_USER_ID: u32 = 0o4000;

static FDLAB: OnceLock<PathBuf> = OnceLock::new();

/// The `fdlab` that serves as the built-in node and as a helper: this program, unless another was named.
pub fn fdlab() -> &'static Path {
    FDLAB.get_or_init(|| std::env::current_exe().unwrap_or("fdlab".into()))
}

/// For a program other than `fdlab`, before it starts anything.
pub fn use_fdlab(path: PathBuf) {
    FDLAB.get_or_init(|| path);
}

/// The file that a shell would run for this word.
pub fn find(word: &OsStr) -> Option<PathBuf> {
    let is_executable = |path: &PathBuf| {
        path.metadata().is_ok_and(|meta| meta.is_file() && meta.mode() & 0o111 != 0)
    };
    if Path::new(word).components().count() > 1 {
        return Some(word.into()).filter(is_executable);
    }
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders).map(|folder| folder.join(word)).find(is_executable)
}

/// FNV-1a over those words of a command that are files, such as a script.
pub fn fingerprint(command: &[OsString]) -> String {
    let files = command.iter().filter(|word| Path::new(word).is_file());
    let mut hasher = fnv::FnvHasher::default();
    files.for_each(|file| hasher.write(&fs::read(file).unwrap_or_default()));
    format!("{:016x}", hasher.finish())
}

/// A file as it was at some moment.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FileVersion {
    path: OsString,
    length: u64,
    modified: Option<SystemTime>,
}

/// The fingerprint of what a command would run now. Files are read again only once they have changed.
pub fn build(command: &[OsString], wrap: &[String]) -> String {
    static KNOWN: Mutex<BTreeMap<Vec<FileVersion>, String>> = Mutex::new(BTreeMap::new());
    let mut files: Vec<_> =
        command.iter().filter(|word| Path::new(word).is_file()).cloned().collect();
    if files.is_empty() {
        files.extend(command.iter().filter_map(|word| find(word)).map(PathBuf::into_os_string));
    }
    files.extend(wrap.iter().filter(|word| Path::new(word).is_file()).map(Into::into));
    let version = |path: &OsString| {
        let meta = fs::metadata(path).ok()?;
        Some(FileVersion { path: path.clone(), length: meta.len(), modified: meta.modified().ok() })
    };
    let versions = files.iter().filter_map(version).collect();
    lock(&KNOWN).entry(versions).or_insert_with(|| fingerprint(&files)).clone()
}

/// What to do about a wrapper such as `sudo`.
pub const OTHER_USER: &str = "runs the node as another user, whom fdlab can neither kill nor \
    clean up after. Run fdlab itself that way, as in: sudo fdlab sweep --wrap \"chrt -f 50\"";

/// The first word that is a setuid program of another user. Root may signal anyone, so it has none.
pub fn setuid_word(command: &[impl AsRef<OsStr>]) -> Option<&OsStr> {
    let user = procfs::own_user().filter(|&user| user != 0)?;
    let changes_user = |word: &&OsStr| {
        let meta = find(word).and_then(|path| path.metadata().ok());
        meta.is_some_and(|meta| meta.mode() & SET_USER_ID != 0 && meta.uid() != user)
    };
    command.iter().map(AsRef::as_ref).find(changes_user)
}

/// The line in which `nice` says that it could not do as asked. It then runs its command anyway.
pub(crate) fn niceness_refusal(output: &str) -> Option<String> {
    // The rest of the line depends on the language.
    let is_from_nice =
        |line: &&str| line.split_once(':').is_some_and(|(who, _)| Path::new(who).ends_with("nice"));
    let line = output.lines().find(is_from_nice)?;
    Some(format!(
        "{line}. A negative niceness needs root, CAP_SYS_NICE, or a nice limit in /etc/security/limits.conf"
    ))
}
