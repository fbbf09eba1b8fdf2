//! Does a fault to the victims, and undoes it.

use super::deployment::{Deployment, Viewpoint};
use super::fault::ScenarioFault;
use super::probe::run_command;
use super::system::System;
use crate::network::Cut;
use kvnode_support::os::Signal;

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
    pub fault: ScenarioFault,
    pub victims: &'a [usize],
}

impl Injection<'_> {
    /// Whether the fault hits the process. That of a network hits all on a victim's host.
    pub(super) fn hits(&self, process: usize) -> bool {
        let host = |process: usize| self.system.deployment.processes[process].host;
        match self.fault.losses() {
            Some(_) => self.victims.iter().any(|&victim| host(victim) == host(process)),
            None => self.fault != ScenarioFault::None && self.victims.contains(&process),
        }
    }

    /// Those that the fault may end.
    pub(super) fn mortal(&self) -> &[usize] {
        let may_end = matches!(self.fault, ScenarioFault::Kill | ScenarioFault::Command(_));
        if may_end { self.victims } else { &[] }
    }

    pub(super) fn begin(&self) -> Result<(), String> {
        let Deployment { network, processes, .. } = self.system.deployment;
        if let Some((network, [inward_loss, outward_loss])) =
            network.as_ref().zip(self.fault.losses())
        {
            let hosts = self.victims.iter().filter_map(|&victim| processes[victim].host).collect();
            network.cut(Cut { hosts, inward_loss, outward_loss });
        }
        self.victims.iter().try_for_each(|&victim| match self.fault {
            ScenarioFault::Kill => self.system.signal(victim, Signal::SIGKILL),
            ScenarioFault::Stop | ScenarioFault::Pause(_) => {
                self.system.signal(victim, Signal::SIGSTOP)
            }
            ScenarioFault::Command(_) => self.run_own(victim, |[command, _]| command),
            _ => Ok(()),
        })
    }

    pub(super) fn undo(&self) -> Result<(), String> {
        self.system.deployment.network.iter().for_each(|network| network.heal());
        self.victims.iter().try_for_each(|&victim| match self.fault {
            ScenarioFault::Stop | ScenarioFault::Pause(_) => {
                self.system.signal(victim, Signal::SIGCONT)
            }
            ScenarioFault::Command(_) => self.run_own(victim, |[_, undo]| undo),
            _ => Ok(()),
        })
    }

    fn run_own(
        &self,
        victim: usize,
        which: fn([Vec<String>; 2]) -> Vec<String>,
    ) -> Result<(), String> {
        let deployment = self.system.deployment;
        run_command(&which(own_commands(deployment, victim)?), deployment.host_of(victim))
    }
}
