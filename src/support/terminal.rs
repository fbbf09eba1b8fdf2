//! Standard output and warnings, for a program that has better things to do than wait for them.

use crate::os::clock::{self, SECOND};
use crate::os::socket::await_any;
use kvnode_values::text::printable;
use nix::poll::{PollFd, PollFlags};
use std::fmt::Display;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

static IMPATIENT: AtomicBool = AtomicBool::new(false);
/// Warnings dropped since stderr last took one.
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Writes a warning to stderr. Unlike `eprintln!`, it survives a closed or full stderr.
pub fn warn(message: impl Display) {
    write_warning(&printable(&message.to_string()));
}

/// Writes to stdout. A reader that has gone, as after `| head`, is not an error.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// From now on, warnings are dropped and counted once stderr has taken nothing for a second.
pub fn drop_warnings_when_blocked() {
    IMPATIENT.store(true, SeqCst);
}

fn write_warning(text: &str) {
    if IMPATIENT.load(SeqCst) && !has_room() {
        DROPPED.fetch_add(1, SeqCst);
        return;
    }
    let mut lines = match DROPPED.swap(0, SeqCst) {
        0 => String::new(),
        count => format!("warning: {count} warnings were dropped while stderr was blocked\n"),
    };
    lines += &format!("warning: {text}\n");
    let _ = io::stderr().write_all(lines.as_bytes());
}

fn has_room() -> bool {
    let stderr = io::stderr();
    let until = clock::now() + if DROPPED.load(SeqCst) == 0 { SECOND } else { 0 };
    // A signal ends the wait early.
    while !await_any(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], until) {
        if clock::now() >= until {
            return false;
        }
    }
    true
}
