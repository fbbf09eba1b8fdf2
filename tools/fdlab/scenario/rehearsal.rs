//! Fills in every placeholder without starting anything, to find a scenario's mistakes and its programs.

use fdlab_rig::launch::program;
use fdlab_rig::scenario::deployment::Deployment;
use fdlab_rig::scenario::file::Scenario;
use fdlab_rig::scenario::probe::Probe;
use fdlab_rig::scenario::settings::SettingGrid;
use fdlab_rig::scenario::trial::{detection, observers, probes, times};
use kvnode_support::cli::{Context, Result, failed};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

/// Stands for the folders, which do not exist yet.
const NOWHERE: &str = "/(dir)";

/// What a scenario runs.
#[derive(Default)]
struct Commands {
    /// They take the place of the victim's program, which then need not be there.
    has_variants: bool,
    programs: BTreeSet<String>,
    /// Of its processes. Some may be scripts.
    arguments: BTreeSet<String>,
}

impl Commands {
    fn add(&mut self, deployment: &Deployment) -> std::result::Result<(), String> {
        let rule = &deployment.scenario.victim;
        let victim = deployment.members(&rule.among)?[0];
        let replaced = deployment.launch_of(victim)?.words.swap_remove(0);
        times(deployment)?;
        let mut all_probes =
            vec![detection(deployment, observers(deployment, victim)?[0], victim)?];
        for process in 0..deployment.processes.len() {
            let mut words = deployment.launch_of(process)?.words.into_iter();
            self.programs.extend(words.next().filter(|it| !self.has_variants || *it != replaced));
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
    has_variants: bool,
) -> Result<String> {
    let mut commands = Commands { has_variants, ..Default::default() };
    for settings in grid.combinations() {
        let nowhere = Path::new(NOWHERE);
        let deployment = Deployment::new(scenario.clone(), settings, nowhere, nowhere);
        deployment.and_then(|deployment| commands.add(&deployment)).context(given)?;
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
