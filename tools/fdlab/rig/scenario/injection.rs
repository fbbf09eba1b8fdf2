//! Does a fault to the victims, and undoes it.

use super::deployment::{Deployment, Viewpoint};
use super::system::System;
use crate::launch::launcher::Launcher;
use crate::launch::running::Process;
use crate::network::Cut;
use fdlab_model::fault::Fault;
use kvnode_support::os::Signal;
use kvnode_support::os::clock::{Nanos, SECOND};
use kvnode_support::os::namespace::{NetNamespace, run_on};
use kvnode_support::thread::lock;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// For a user's fault, and for its undo.
const PATIENCE: Nanos = 2 * SECOND;

/// For each of the users' faults that is in force, by the file for its output, which no other trial shares.
static OWED: Mutex<BTreeMap<PathBuf, Undo>> = Mutex::new(BTreeMap::new());

/// The command that ends a user's fault.
struct Undo {
    words: Vec<String>,
    host: Option<NetNamespace>,
    /// Held so that what the fault has started in the background runs until now.
    fault: Option<Process>,
}

/// Fails unless it exits with 0 in time.
fn run_command(
    words: &[String],
    host: Option<&NetNamespace>,
    output: &Path,
) -> Result<Process, String> {
    let run = || {
        let mut process = Process::start(Launcher::default().command(words), output)?;
        process.await_success(PATIENCE).map(|()| process)
    };
    let ran = run_on(host, || run().map_err(std::io::Error::other::<String>));
    ran.map_err(|why| format!("'{}' failed: {why}", words.join(" ")))
}

impl Undo {
    fn run(self, output: &Path) -> Result<(), String> {
        run_command(&self.words, self.host.as_ref(), output).map(drop)
    }
}

/// For Ctrl-C, since a user's fault may change something that outlasts its trial. Returns the failures.
pub fn undo_all() -> Vec<String> {
    let owed = std::mem::take(&mut *lock(&OWED));
    owed.into_iter().filter_map(|(output, undo)| undo.run(&output).err()).collect()
}

/// The words of the scenario's own fault for one victim, and those that undo it.
pub fn own_commands(deployment: &Deployment, victim: usize) -> Result<[Vec<String>; 2], String> {
    let viewpoint = Viewpoint { victim: Some(victim), ..Viewpoint::of(victim) };
    match &deployment.scenario.fault {
        Some(own) if !own.command.is_empty() && !own.undo.is_empty() => Ok([
            deployment.expand_all(&own.command, viewpoint)?,
            deployment.expand_all(&own.undo, viewpoint)?,
        ]),
        _ => Err("--fault command needs a fault in the file, with a command and an undo".into()),
    }
}

/// One fault in one trial.
pub(super) struct Injection<'a> {
    pub system: &'a System<'a>,
    pub fault: Fault,
    pub victims: &'a [usize],
}

impl Injection<'_> {
    /// Whether the fault hits the process. That of a network hits all on a victim's host.
    pub(super) fn hits(&self, process: usize) -> bool {
        let host = |process: usize| self.system.deployment.processes[process].host;
        match self.fault.losses() {
            Some(_) => self.victims.iter().any(|&victim| host(victim) == host(process)),
            None => self.fault != Fault::None && self.victims.contains(&process),
        }
    }

    /// Whether packets still get through, so that everyone can be reached.
    pub(super) fn is_only_lossy(&self) -> bool {
        matches!(self.fault, Fault::Loss(chance) if chance < 1.0)
    }

    /// Those that the fault may end.
    pub(super) fn mortal(&self) -> &[usize] {
        let may_end = matches!(self.fault, Fault::Kill | Fault::Command(_));
        if may_end { self.victims } else { &[] }
    }

    pub(super) fn begin(&self) -> Result<(), String> {
        let Deployment { network, processes, .. } = self.system.deployment;
        if let Some((network, losses)) = network.as_ref().zip(self.fault.losses()) {
            let hosts = self.victims.iter().filter_map(|&victim| processes[victim].host);
            network.cut(Cut::around(hosts, losses));
        }
        self.victims.iter().try_for_each(|&victim| match self.fault {
            Fault::Kill => self.system.signal(victim, Signal::SIGKILL),
            Fault::Stop | Fault::Pause(_) => self.system.signal(victim, Signal::SIGSTOP),
            Fault::Command(_) => self.begin_own(victim),
            _ => Ok(()),
        })
    }

    pub(super) fn undo(&self) -> Result<(), String> {
        self.system.deployment.network.iter().for_each(|network| network.heal());
        let undo_one = |&victim: &usize| match self.fault {
            Fault::Stop | Fault::Pause(_) => self.system.signal(victim, Signal::SIGCONT),
            Fault::Command(_) => {
                let output = self.own_output(victim);
                let undo = lock(&OWED).remove(&output);
                undo.map_or(Ok(()), |undo| undo.run(&output))
            }
            _ => Ok(()),
        };
        // One that fails must not leave the other victims as they are.
        let outcomes: Vec<_> = self.victims.iter().map(undo_one).collect();
        outcomes.into_iter().collect()
    }

    fn own_output(&self, victim: usize) -> PathBuf {
        self.system.deployment.output(victim).with_extension("fault.txt")
    }

    fn begin_own(&self, victim: usize) -> Result<(), String> {
        let deployment = self.system.deployment;
        let ([command, words], host) =
            (own_commands(deployment, victim)?, deployment.host_of(victim));
        let output = self.own_output(victim);
        lock(&OWED).insert(output.clone(), Undo { words, host: host.cloned(), fault: None });
        let fault = run_command(&command, host, &output)?;
        lock(&OWED).entry(output).and_modify(|undo| undo.fault = Some(fault));
        Ok(())
    }
}
