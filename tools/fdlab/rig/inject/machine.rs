//! Tells a trial that the machine spoiled from one that says something of the nodes.

use super::pair::output_file;
use kvnode_support::os::Errno;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// Begins the reason of such a trial. Logs keep only the reason's text.
pub(super) const MACHINE_FAILED: &str = "the machine failed";

/// Errors that mean the same whoever reports them.
const SHORTAGES: [Errno; 5] =
    [Errno::ENOSPC, Errno::EDQUOT, Errno::EMFILE, Errno::ENFILE, Errno::ENOMEM];

/// A whole page, because a small write can fit in what a file has already.
pub(super) fn probe_disk(folder: &Path) -> io::Result<()> {
    let path = folder.join("probe");
    let written = File::create(&path).and_then(|mut file| file.write_all(&[0; 4096]));
    let _ = fs::remove_file(&path);
    written
}

/// What the machine ran out of, going by why the trial failed and by what its nodes printed.
pub(super) fn shortage(folder: &Path, failure: Option<&str>) -> Option<String> {
    let printed = ["A", "B"].map(|id| fs::read(output_file(folder, id)).unwrap_or_default());
    shortage_in(failure, &String::from_utf8_lossy(&printed.concat()))
}

fn shortage_in(failure: Option<&str>, printed: &str) -> Option<String> {
    let failure = failure.unwrap_or_default();
    // In a running node's output this may be only a socket's timeout.
    if failure.contains(&words(Errno::EAGAIN)) {
        return Some(format!("no more threads or processes (ulimit -u): {failure}"));
    }
    SHORTAGES
        .map(words)
        .into_iter()
        .find(|words| failure.contains(words) || printed.contains(words))
}

/// As the C library words it, and so as most programs do.
fn words(errno: Errno) -> String {
    let text = io::Error::from(errno).to_string();
    text.split(" (os error").next().unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shortage_is_the_machine_s_fault() {
        let full = "OSError: [Errno 28] No space left on device";
        assert_eq!(shortage_in(None, full).as_deref(), Some("No space left on device"));
        let no_thread = "B did not start: Resource temporarily unavailable (os error 11)";
        assert!(shortage_in(Some(no_thread), "").is_some_and(|why| why.contains("ulimit -u")));
        assert_eq!(shortage_in(None, "read: Resource temporarily unavailable"), None);
        assert_eq!(shortage_in(Some("B did not start: unknown flag"), "usage: ..."), None);
    }
}
