//! Does a fault to the victims, and undoes it.

use super::deployment::{Deployment, Viewpoint};
use super::probe::run_command;
use super::system::System;
use crate::network::Cut;
use fdlab_model::fault::Fault;
use kvnode_support::os::Signal;
use kvnode_support::os::namespace::NetNamespace;
use kvnode_support::thread::lock;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;

/// For each of the users' faults that is in force, by its victim's log, which no other trial shares.
static OWED: Mutex<BTreeMap<PathBuf, Undo>> = Mutex::new(BTreeMap::new());

/// The command that ends a user's fault.
struct Undo {
    words: Vec<String>,
    host: Option<NetNamespace>,
}

impl Undo {
    fn run(self) -> Result<(), String> {
        run_command(&self.words, self.host.as_ref())
    }
}

/// For Ctrl-C, since a user's fault may change something that outlasts its trial. Returns the failures.
pub fn undo_all() -> Vec<String> {
    let owed = std::mem::take(&mut *lock(&OWED));
    owed.into_values().filter_map(|undo| undo.run().err()).collect()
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
        self.victims.iter().try_for_each(|&victim| match self.fault {
            Fault::Stop | Fault::Pause(_) => self.system.signal(victim, Signal::SIGCONT),
            Fault::Command(_) => {
                let undo = lock(&OWED).remove(&self.system.deployment.output(victim));
                undo.map_or(Ok(()), Undo::run)
            }
            _ => Ok(()),
        })
    }

    fn begin_own(&self, victim: usize) -> Result<(), String> {
        let deployment = self.system.deployment;
        let ([command, words], host) =
            (own_commands(deployment, victim)?, deployment.host_of(victim));
        lock(&OWED).insert(deployment.output(victim), Undo { words, host: host.cloned() });
        run_command(&command, host)
    }
}
