//! Standard output and warnings, for a program that has better things to do than wait for them.

use crate::os::clock::{self, SECOND};
use crate::os::socket::await_any;
use crate::os::socket::{PollFd, PollFlags};
use kvnode_values::text::{WIDTH, printable, wrapped};
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const RED: u8 = 31;
const YELLOW: u8 = 33;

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
    lines += &headed("warning", YELLOW, text);
    let _ = io::stderr().write_all(lines.as_bytes());
}

/// Writes an error to stderr.
pub(crate) fn error(message: impl Display) {
    let _ =
        io::stderr().write_all(headed("error", RED, &printable(&message.to_string())).as_bytes());
}

/// One line for a program. For a terminal it is wrapped, and its first word has a colour.
fn headed(word: &str, colour: u8, text: &str) -> String {
    if !io::stderr().is_terminal() {
        return format!("{word}: {text}\n");
    }
    let lines = wrapped(text, &format!("{word}: "), WIDTH) + "\n";
    match std::env::var_os("NO_COLOR").filter(|value| !value.is_empty()) {
        Some(_) => lines,
        None => lines.replacen(word, &format!("\x1b[1;{colour}m{word}\x1b[0m"), 1),
    }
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
