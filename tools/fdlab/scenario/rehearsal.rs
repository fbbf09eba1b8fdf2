//! Fills in every placeholder without starting anything, to find a scenario's mistakes and its programs.

use fdlab_rig::launch::program;
use fdlab_rig::scenario::deployment::{Deployment, Viewpoint};
use fdlab_rig::scenario::file::{ProbeSpec, Scenario};
use fdlab_rig::scenario::injection::own_commands;
use fdlab_rig::scenario::probe::Probe;
use fdlab_rig::scenario::settings::SettingGrid;
use fdlab_rig::scenario::trial::{observers, probes, times};
use kvnode_support::cli::{Context, Result, failed};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

/// Stands for the folders, which do not exist yet.
const NOWHERE: &str = "/(dir)";

/// What the flags ask of a scenario.
#[derive(Clone, Copy, Default)]
pub(super) struct Demands {
    /// They take the place of the victim's program, which then need not be there.
    pub has_variants: bool,
    pub victims: usize,
    pub needs_network: bool,
    pub needs_own_fault: bool,
}

/// What a scenario runs.
#[derive(Default)]
struct Commands {
    demands: Demands,
    programs: BTreeSet<String>,
    /// Of its processes. Some may be scripts.
    arguments: BTreeSet<String>,
}

impl Commands {
    fn add(&mut self, deployment: &Deployment) -> std::result::Result<(), String> {
        let rule = &deployment.scenario.victim;
        let candidates = deployment.members(&rule.among)?;
        let Some(victims) = candidates.get(..self.demands.victims) else {
            return Err(format!(
                "--victims is more than the {} of {}",
                candidates.len(),
                rule.among
            ));
        };
        let victim = victims[0];
        let replaced = deployment.launch_of(victim)?.words.swap_remove(0);
        times(deployment)?;
        if self.demands.needs_own_fault {
            own_commands(deployment, victim)?;
        }
        let own = observers(deployment)?.into_iter().find(|process| !victims.contains(process));
        let own = Some(own.ok_or("there is no observer but the victim")?);
        let viewpoint = Viewpoint { own, victim: Some(victim), other: None };
        let only_picks =
            |it: &ProbeSpec| it.pick.is_some() && it.contains.is_none() && it.lacks.is_none();
        if deployment.scenario.recovery.as_ref().is_some_and(only_picks) {
            return Err(
                "a recovery with pick needs contains or lacks, or any answer would pass".into()
            );
        }
        let specs =
            [&deployment.scenario.detection].into_iter().chain(&deployment.scenario.recovery);
        let all_probes = specs.map(|spec| Probe::new(spec, deployment, viewpoint));
        let mut all_probes = all_probes.collect::<std::result::Result<Vec<_>, _>>()?;
        for process in 0..deployment.processes.len() {
            let mut words = deployment.launch_of(process)?.words.into_iter();
            self.programs
                .extend(words.next().filter(|it| !self.demands.has_variants || *it != replaced));
            self.arguments.extend(words);
            let group = deployment.group_of(process);
            let condition = rule.condition.iter().filter(|_| process == victim);
            for spec in group.started.iter().chain(&group.ready).chain(condition) {
                all_probes.extend(probes(deployment, spec, process)?);
            }
        }
        self.programs.extend(all_probes.iter().filter_map(Probe::program).map(String::from));
        Ok(())
    }
}

/// Returns a fingerprint of the programs and scripts. `given` is what the user called the scenario.
pub(super) fn rehearse(
    scenario: &Scenario,
    grid: &SettingGrid,
    given: &str,
    demands: Demands,
) -> Result<String> {
    let processes = serde_json::json!(scenario.processes).to_string();
    if demands.needs_network && !scenario.has_hosts() && !processes.contains("address}") {
        return failed(format!(
            "{given}: on a network each process has its own host, so write {{address}} or \
             {{NAME.address}} where the file has 127.0.0.1"
        ));
    }
    let mut commands = Commands { demands, ..Default::default() };
    for settings in grid.combinations() {
        let nowhere = Path::new(NOWHERE);
        let mut deployment =
            Deployment::new(scenario.clone(), settings, nowhere, nowhere).context(given)?;
        deployment.assign_hosts().and_then(|_| commands.add(&deployment)).context(given)?;
    }
    let mut files: Vec<OsString> = commands.arguments.into_iter().map(Into::into).collect();
    for name in commands.programs {
        if name.starts_with(NOWHERE) {
            return failed(format!(
                "{given}: a file in {{dir}} is not executable; put sh before it"
            ));
        }
        let Some(path) = program::find(name.as_ref()) else {
            let how =
                scenario.install.get(&name).map_or("install it, or check the path", String::as_str);
            return failed(format!("{given} needs the program {name}, which was not found; {how}"));
        };
        files.push(path.into());
    }
    Ok(program::fingerprint(&files))
}
