//! A helper process that kills our children if we die first, even by SIGKILL.
//!
//! The kernel's parent-death signal reaches only direct children, not a node under a wrapper that
//! forks. This one reads process ids and the hosts of private networks from a pipe, and acts when the
//! pipe closes.

use super::wait::wait_for;
use kvnode_support::os::clock::SECOND;
use kvnode_support::os::namespace::{self, NetNamespace};
use kvnode_support::os::{Signal, process};
use kvnode_support::thread::lock;
use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub const COMMAND: &str = "__janitor";

/// The pipe to the cleanup process, which the first call starts.
fn pipe() -> io::Result<Arc<PipeWriter>> {
    static PIPE: Mutex<Option<Arc<PipeWriter>>> = Mutex::new(None);
    let mut pipe = lock(&PIPE);
    if let Some(pipe) = &*pipe {
        return Ok(pipe.clone());
    }
    let (reader, writer) = io::pipe()?;
    // In a group of its own, so that Ctrl-C does not take it along.
    Command::new(super::program::fdlab())
        .arg(COMMAND)
        .process_group(0)
        .stdin(reader)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    Ok(pipe.insert(Arc::new(writer)).clone())
}

fn tell(line: String) -> io::Result<()> {
    let sent = (&*pipe()?).write_all(line.as_bytes());
    sent.map_err(|error| io::Error::other(format!("fdlab's cleanup process has ended: {error}")))
}

/// Starts a child that is watched before its program runs, since we may die before we learn its id.
pub(crate) fn spawn(command: &mut Command) -> io::Result<Child> {
    static TICKETS: AtomicU64 = AtomicU64::new(0);
    // A start that fails gives us no id, so a ticket is what takes the announcement back.
    let ticket = TICKETS.fetch_add(1, Ordering::Relaxed);
    process::die_with_parent(command);
    process::announce_pid(command, pipe()?, format!("starting {ticket}"));
    let child = command.spawn().and_then(|mut child| match watch(child.id()) {
        Ok(()) => Ok(child),
        Err(error) => {
            kill(child.id());
            child.wait().and(Err(error))
        }
    });
    let _ = tell(format!("settled {ticket}\n"));
    child
}

pub(crate) fn watch(pid: u32) -> io::Result<()> {
    tell(format!("watch {pid}\n"))
}

pub(crate) fn forget(pid: u32) {
    let _ = tell(format!("forget {pid}\n"));
}

pub(crate) fn watch_host(host: &NetNamespace) -> io::Result<()> {
    tell(format!("host {} {}\n", host.id, host.path()))
}

pub(crate) fn forget_host(host: &NetNamespace) {
    let _ = tell(format!("forget_host {}\n", host.id));
}

/// Kills all that runs on them, daemons too, and what those start meanwhile.
pub(crate) fn empty_hosts(hosts: &[NetNamespace]) {
    wait_for(5 * SECOND, || {
        let left = namespace::processes_in(hosts);
        left.iter().for_each(|&pid| _ = process::signal(pid, Signal::SIGKILL));
        left.is_empty().then_some(())
    });
}

/// Kills a process, and its group if it leads one.
pub(crate) fn kill(pid: u32) {
    let _ = process::signal_group(pid, Signal::SIGKILL);
    let _ = process::signal(pid, Signal::SIGKILL);
}

/// The cleanup process itself.
pub fn serve() {
    let (processes, hosts) = watched_at_end(io::stdin().lock());
    processes.into_iter().for_each(kill);
    empty_hosts(&hosts);
}

fn watched_at_end(pipe: impl BufRead) -> (HashSet<u32>, Vec<NetNamespace>) {
    let mut hosts = Vec::new();
    let mut watched = HashSet::new();
    let mut starting = HashMap::new();
    for line in pipe.lines().map_while(Result::ok) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["starting", ticket, pid] => drop(starting.insert(ticket.to_owned(), pid.to_owned())),
            ["settled", ticket] => drop(starting.remove(ticket)),
            ["watch", pid] => drop(watched.insert(pid.to_owned())),
            ["forget", pid] => drop(watched.remove(pid)),
            // Held open, so that no other namespace gets its id.
            ["host", id, path] => {
                hosts.extend(
                    NetNamespace::open(path).into_iter().filter(|it| it.id.to_string() == id),
                );
            }
            ["forget_host", id] => hosts.retain(|host| host.id.to_string() != id),
            _ => {}
        }
    }
    (starting.into_values().chain(watched).filter_map(|pid| pid.parse().ok()).collect(), hosts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_is_watched_without_a_word_from_its_parent() {
        let (reader, writer) = io::pipe().unwrap();
        let mut command = Command::new("true");
        process::announce_pid(&mut command, Arc::new(writer), "starting 7".into());
        let mut child = command.spawn().unwrap();
        child.wait().unwrap();
        drop(command);
        assert_eq!(watched_at_end(io::BufReader::new(reader)).0, HashSet::from([child.id()]));
    }

    #[test]
    fn the_id_of_a_failed_start_or_an_ended_child_is_left_alone() {
        let failed = "starting 0 100\nsettled 0\n";
        let ended = "starting 1 101\nwatch 101\nsettled 1\nforget 101\n";
        let running = "starting 2 102\nwatch 102\nsettled 2\n";
        let lines = [failed, ended, running].concat();
        assert_eq!(watched_at_end(lines.as_bytes()).0, HashSet::from([102]));
    }
}
