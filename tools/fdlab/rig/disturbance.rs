//! A load of the user's, such as stress-ng.

use crate::launch::launcher::Launcher;
use crate::launch::running::Process;
use crate::launch::unnamed_file::UnnamedFile;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_support::os::sched;
use std::sync::Mutex;

/// For the load to get going before anything is measured.
const RAMP_UP: Nanos = 300 * MS;

/// A command that runs until this is dropped.
pub struct Disturbance {
    process: Mutex<Process>,
    _output: UnnamedFile,
}

impl Disturbance {
    /// It dies with the calling thread.
    pub fn start(words: &[String]) -> Result<Self, String> {
        if sched::is_realtime() {
            return Err(
                "it would inherit fdlab's real-time class; use --sched in place of chrt".into()
            );
        }
        let output = UnnamedFile::new().map_err(|error| error.to_string())?;
        let process = Process::start(Launcher::default().command(words), &output.path())?;
        clock::sleep_until(clock::now() + RAMP_UP);
        let started = Self { process: process.into(), _output: output };
        started.check().map(|()| started)
    }

    /// Fails if it has ended, since the runs beside it would then not be what they claim.
    pub fn check(&self) -> Result<(), String> {
        let ended = kvnode_support::thread::lock(&self.process).ended();
        ended.map_or(Ok(()), |why| {
            Err(format!("it must run until it is stopped, and ended with {why}"))
        })
    }

    /// Asks it to end, so that it can remove its files. A drop kills it.
    pub fn stop(&self) {
        kvnode_support::thread::lock(&self.process).terminate();
    }
}
