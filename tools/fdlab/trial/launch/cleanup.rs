//! A helper process that kills our children if we die first, even by SIGKILL.
//!
//! The kernel's parent-death signal reaches only direct children, not a node under a wrapper that
//! forks. This one reads process ids from a pipe, and acts when the pipe closes.

use kvnode::internal::base::thread::lock;
use kvnode::internal::os::process;
use nix::sys::signal::Signal;
use std::collections::HashSet;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::Mutex;

pub(crate) const COMMAND: &str = "__janitor";

static PIPE: Mutex<Option<ChildStdin>> = Mutex::new(None);

fn tell(line: String) -> io::Result<()> {
    let mut pipe = lock(&PIPE);
    if pipe.is_none() {
        let mut cleanup = Command::new(std::env::current_exe()?);
        // In a group of its own, so that Ctrl-C does not take it along.
        cleanup
            .arg(COMMAND)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        *pipe = cleanup.spawn()?.stdin.take();
    }
    pipe.as_mut().map_or(Ok(()), |pipe| pipe.write_all(line.as_bytes()))
}

pub(crate) fn watch(pid: u32) -> io::Result<()> {
    tell(format!("+{pid}\n"))
}

pub(crate) fn forget(pid: u32) {
    let _ = tell(format!("-{pid}\n"));
}

/// Kills a process, and its group if it leads one.
pub(crate) fn kill(pid: u32) {
    let _ = process::signal_group(pid, Signal::SIGKILL);
    let _ = process::signal(pid, Signal::SIGKILL);
}

/// The cleanup process itself.
pub(crate) fn serve() {
    let mut watched = HashSet::new();
    for line in io::stdin().lines().map_while(Result::ok) {
        match line.parse::<i32>() {
            Ok(pid) if pid > 0 => watched.insert(pid.unsigned_abs()),
            Ok(pid) => watched.remove(&pid.unsigned_abs()),
            Err(_) => false,
        };
    }
    watched.into_iter().for_each(kill);
}
