//! A process that we started, and that ends when we are done with it.

use super::wait::{is_listening, wait_for};
use super::{cleanup, procfs, program};
use kvnode_support::os::clock::{Nanos, SECOND};
use kvnode_support::os::{Signal, process};
use kvnode_values::text::clip;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

pub const START_TIMEOUT: Nanos = 15 * SECOND;

/// A child process and its group, which are killed when this is dropped, or when fdlab dies.
pub struct Process {
    child: Child,
    /// The node itself, which is not `child` when a wrapper forks.
    pub pid: u32,
    output: PathBuf,
    /// What it had started at the last `adopt_descendants`, with when, since an id may be used again.
    descendants: BTreeMap<u32, String>,
}

/// The last line of a program's output that is not blank, short enough for a message.
pub(crate) fn last_line(output: &str) -> Option<&str> {
    output.lines().map(str::trim).rfind(|line| !line.is_empty()).map(|line| clip(line, 400))
}

impl Process {
    /// What it prints goes to `output`.
    pub fn start(mut command: Command, output: &Path) -> Result<Self, String> {
        let name = command.get_program().to_string_lossy().into_owned();
        let mut spawn = || {
            let file = File::options().append(true).create(true).open(output)?;
            let child = cleanup::spawn(command.stdout(file.try_clone()?).stderr(file))?;
            Ok(Self { pid: child.id(), child, output: output.into(), descendants: BTreeMap::new() })
        };
        spawn().map_err(|error: std::io::Error| format!("cannot run {name}: {error}"))
    }

    fn printed(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap_or_default()).into_owned()
    }

    /// Fails if a wrapper has said that it runs the node otherwise than it was told to.
    pub(crate) fn check_wrappers(&self) -> Result<(), String> {
        program::niceness_refusal(&self.printed()).map_or(Ok(()), Err)
    }

    /// Why it has ended, if it has, with the last line that it printed.
    pub(crate) fn ended(&mut self) -> Option<String> {
        let status = self.child.try_wait().ok()??;
        Some(format!("{status}: {}", last_line(&self.printed()).unwrap_or("no output")))
    }

    /// Waits for it to exit with 0, or says what it did instead.
    pub(crate) fn await_success(&mut self, patience: Nanos) -> Result<(), String> {
        let why = wait_for(patience, || self.ended())
            .ok_or(format!("it still ran after {} s", patience / SECOND))?;
        if self.child.wait().is_ok_and(|status| status.success()) { Ok(()) } else { Err(why) }
    }

    /// Waits until `ready`, or says why the node never will be.
    pub fn await_ready(&mut self, mut ready: impl FnMut() -> bool) -> Result<(), String> {
        let answer =
            wait_for(START_TIMEOUT, || if ready() { Some(Ok(())) } else { self.ended().map(Err) });
        answer.unwrap_or(Err(format!("not ready after {} s", START_TIMEOUT / SECOND)))
    }

    pub fn await_listening(&mut self, address: SocketAddr) -> Result<(), String> {
        self.await_ready(|| is_listening(address))
    }

    /// Looks past wrappers for the process that listens on `port`, else the last descendant.
    pub(crate) fn find_behind_wrappers(&mut self, port: u16) {
        let process_tree = procfs::process_tree(self.child.id());
        if let [_, .., last] = process_tree[..] {
            self.pid = procfs::listener(&process_tree, port).unwrap_or(last);
            let _ = cleanup::watch(self.pid);
        }
    }

    pub fn signal(&self, signal: Signal) -> Result<(), String> {
        process::signal(self.pid, signal).map_err(|error| format!("cannot send {signal}: {error}"))
    }

    /// Takes charge of what it has started so far, which may have left its group, as under `timeout`.
    pub(crate) fn adopt_descendants(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let all = procfs::process_tree(self.child.id()).into_iter().skip(1);
            let watched = all.filter(|&pid| cleanup::watch(pid).is_ok());
            self.descendants
                .extend(watched.map(|pid| (pid, procfs::start_time(pid).unwrap_or_default())));
        }
    }

    fn signal_descendants(&self, signal: Signal) {
        for (&pid, started) in &self.descendants {
            if procfs::start_time(pid).as_ref() != Some(started)
                || process::signal(pid, signal).is_err()
            {
                cleanup::forget(pid);
            }
        }
    }

    /// Signals its group and its adopted descendants.
    pub(crate) fn signal_all(&self, signal: Signal) -> Result<(), String> {
        let sent = process::signal_group(self.child.id(), signal);
        self.signal_descendants(signal);
        sent.map_err(|error| format!("cannot send {signal}: {error}"))
    }

    /// Whether it has died, and nothing answers in its place.
    pub(crate) fn is_gone(&self, address: SocketAddr) -> bool {
        !procfs::is_alive(self.pid) && !is_listening(address)
    }

    /// Asks it to end, so that it writes out its log, and waits for that.
    pub fn terminate(&mut self) {
        if self.ended().is_none() && self.signal(Signal::SIGTERM).is_ok() {
            wait_for(4 * SECOND, || (!procfs::is_alive(self.pid)).then_some(()));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A process that was waited for no longer owns its id; its group does while it has members.
        let _ = process::signal_group(self.child.id(), Signal::SIGKILL);
        self.signal_descendants(Signal::SIGKILL);
        self.descendants.keys().copied().for_each(cleanup::forget);
        if self.pid != self.child.id() {
            if procfs::is_alive(self.pid) {
                cleanup::kill(self.pid);
            }
            cleanup::forget(self.pid);
        }
        cleanup::forget(self.child.id());
        let _ = self.child.kill();
        let _ = self.child.wait();
        if fs::metadata(&self.output).is_ok_and(|meta| meta.is_file() && meta.len() == 0) {
            let _ = fs::remove_file(&self.output);
        }
    }
}
