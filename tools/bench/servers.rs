//! Other people's servers, to measure beside ours.

use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::ports::ReservedPort;
use fdlab_rig::launch::running::Process;
use kvnode_support::cli::{Context, Result};
use std::path::Path;

pub(super) fn start(
    program: &str,
    words: &[String],
    port: &ReservedPort,
    folder: &Path,
) -> Result<Process> {
    let launcher = Launcher { program: vec![program.into()], ..Default::default() };
    let mut node =
        launcher.start(words, &folder.join(format!("{program}.txt"))).context(program)?;
    node.await_listening(port.address()).context(format!("{program} did not start"))?;
    Ok(node)
}

/// With `durable` it syncs every write; without, it keeps nothing on disk.
pub(super) fn redis(port: &ReservedPort, folder: &Path, durable: bool) -> Result<Process> {
    let words = flag_words(&[
        ("port", &port.number),
        ("bind", &"127.0.0.1"),
        ("save", &""),
        ("appendonly", &if durable { "yes" } else { "no" }),
        ("appendfsync", &"always"),
        ("dir", &folder.display()),
    ]);
    start("redis-server", &words, port, folder)
}
