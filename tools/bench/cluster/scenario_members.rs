//! The members of another system, started and understood as its scenario says.

use fdlab_rig::launch::running::Process;
use fdlab_rig::scenario::deployment::{Deployment, Viewpoint};
use fdlab_rig::scenario::file::Scenario;
use fdlab_rig::scenario::pattern::LinePattern;
use fdlab_rig::scenario::probe::Probe;
use fdlab_rig::scenario::settings::SettingGrid;
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, Nanos};
use std::path::Path;

/// A member's report that another is up, or down.
pub(super) struct StatusReport {
    pub member: usize,
    pub up: bool,
    /// As the line says, else when we read it.
    pub at: Nanos,
}

/// The lines in which the others say so of one member.
struct StatusLines {
    up: LinePattern,
    down: LinePattern,
}

/// A scenario of one group, whose `ready` and `detection` read the log.
pub(super) struct ScenarioMembers {
    deployment: Deployment,
    lines: Vec<StatusLines>,
}

impl ScenarioMembers {
    pub(super) fn serf(folder: &Path) -> Result<Self> {
        let scenario = Scenario::read("serf")?;
        let mut settings = SettingGrid::defaults(&scenario).combinations().swap_remove(0);
        settings.insert("size".into(), "1".into());
        settings.insert("profile".into(), "local".into());
        let deployment = Deployment::new(scenario, settings, folder, folder).context("serf")?;
        Ok(Self { deployment, lines: Vec::new() })
    }

    pub(super) fn add(&mut self) -> Result<()> {
        let member = self.lines.len();
        if member == self.deployment.processes.len() {
            self.deployment.add(0).context("the scenario")?;
        }
        let deployment = &self.deployment;
        let viewpoint = Viewpoint { own: None, victim: Some(member), other: Some(member) };
        let pattern = |spec: Option<_>| {
            let pattern = spec.map(|spec| LinePattern::of(spec, deployment, viewpoint)).transpose();
            pattern
                .and_then(|it| it.flatten().ok_or("it reads no log".into()))
                .context("the scenario")
        };
        let up = pattern(deployment.group_of(member).ready.as_ref())?;
        self.lines.push(StatusLines { up, down: pattern(Some(&deployment.scenario.detection))? });
        Ok(())
    }

    pub(super) fn start(&self, member: usize) -> std::result::Result<Process, String> {
        let mut process = self.deployment.start(member)?;
        if let Some(spec) = &self.deployment.group_of(member).started {
            let mut probe = Probe::new(spec, &self.deployment, Viewpoint::of(member))?;
            process.await_ready(|| probe.holds())?;
        }
        Ok(process)
    }

    /// What a line of a member's output says of another member, if anything.
    pub(super) fn report(&self, line: &str) -> Option<StatusReport> {
        let speaks_of = |lines: &StatusLines| lines.up.matches(line) || lines.down.matches(line);
        let member = self.lines.iter().position(speaks_of)?;
        Some(StatusReport { member, up: self.lines[member].up.matches(line), at: clock::now() })
    }
}
