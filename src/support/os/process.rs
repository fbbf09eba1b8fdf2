//! Child processes and this process's limits.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpid, getppid};
use std::io::{Cursor, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

/// Has the kernel kill the child when the thread that started it ends.
pub fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arm = move || {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have died before the line above took effect.
        if getppid() == parent { Ok(()) } else { Err(nix::Error::ESRCH.into()) }
    };
    // SAFETY: between fork and exec the closure makes two system calls and does not allocate.
    unsafe { command.pre_exec(arm) };
}

/// Has the child write the line `LABEL PID` to `pipe` before its program starts.
pub fn announce_pid(command: &mut Command, pipe: Arc<PipeWriter>, label: String) {
    let announce = move || {
        // One write, so that the lines of several children cannot mix.
        let mut line = Cursor::new([0; 64]);
        writeln!(line, "{label} {}", getpid())?;
        (&*pipe).write_all(&line.get_ref()[..line.position() as usize])
    };
    // SAFETY: between fork and exec the closure formats on its stack, and neither allocates nor locks.
    unsafe { command.pre_exec(announce) };
}

/// Signals one process, and never a set of them.
pub fn signal(pid: u32, signal: Signal) -> nix::Result<()> {
    nix::sys::signal::kill(checked(pid)?, signal)
}

/// Signals the process group that `leader` leads.
pub fn signal_group(leader: u32, signal: Signal) -> nix::Result<()> {
    nix::sys::signal::killpg(checked(leader)?, signal)
}

/// To `kill`, 0 and negative numbers mean whole sets of processes.
fn checked(pid: u32) -> nix::Result<Pid> {
    i32::try_from(pid).ok().filter(|&pid| pid > 1).map(Pid::from_raw).ok_or(nix::Error::ESRCH)
}

/// The CPU time that a process has used, in all its threads.
pub fn cpu_time(pid: u32) -> Option<super::clock::Nanos> {
    let time = nix::time::clock_getcpuclockid(checked(pid).ok()?).ok()?.now().ok()?;
    Some(super::clock::span(time.into()))
}

/// When a process that has not ended was started, in ticks since the boot. With its id, that tells it
/// from any later one.
pub fn start_ticks(pid: u32) -> Option<u64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut after_name = stat.rsplit_once(") ")?.1.split(' ');
    after_name.next().filter(|&state| state != "Z")?;
    after_name.nth(18)?.parse().ok()
}

/// Raises the soft descriptor limit to the hard one.
pub fn raise_descriptor_limit() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft.min(1 << 20))
}
