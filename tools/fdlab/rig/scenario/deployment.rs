//! A scenario's processes with one set of settings: their names, ports, folders and commands.

use super::file::{ProcessGroup, Scenario, Template};
use super::placeholders;
use super::settings::Settings;
use crate::launch::launcher::Launcher;
use crate::launch::ports::ReservedPort;
use crate::launch::running::Process;
use crate::network::{self, Network};
use fdlab_model::link::Link;
use kvnode_support::os::namespace::NetNamespace;
use kvnode_support::thread::lock;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

const MAX_PROCESSES: u64 = 256;
/// No setting or process may have one of these names.
const RESERVED: [&str; 7] = ["name", "index", "dir", "port", "victim", "other", "fdlab"];

/// One process of a deployment, running or not.
pub struct PlannedProcess {
    pub name: String,
    /// Its place in the scenario's list.
    pub group: usize,
    /// Its number within that group.
    index: usize,
    /// `None` on loopback.
    pub host: Option<usize>,
    /// Each is claimed when a placeholder first names it.
    ports: Mutex<BTreeMap<String, ReservedPort>>,
}

/// The processes that a text's placeholders may speak of, by their places in the deployment.
#[derive(Clone, Copy, Default)]
pub struct Viewpoint {
    pub own: Option<usize>,
    pub victim: Option<usize>,
    pub other: Option<usize>,
}

impl Viewpoint {
    pub fn of(own: usize) -> Self {
        Self { own: Some(own), ..Default::default() }
    }
}

/// Everything needed to start a scenario's processes. It holds their ports for as long as it lives.
pub struct Deployment {
    pub scenario: Scenario,
    /// Its wrappers go around every process. Its program, if it has one, takes the place of the victim's.
    pub launcher: Launcher,
    settings: Settings,
    pub processes: Vec<PlannedProcess>,
    /// `None` on loopback.
    pub(super) network: Option<Network>,
    /// Where their output goes.
    logs: PathBuf,
    /// Where each gets a folder.
    work: PathBuf,
}

impl Deployment {
    pub fn new(
        scenario: Scenario,
        settings: Settings,
        logs: &Path,
        work: &Path,
    ) -> Result<Self, String> {
        let work = std::path::absolute(work).map_err(|error| error.to_string())?;
        let mut deployment = Self {
            scenario,
            launcher: Launcher::default(),
            settings,
            processes: Vec::new(),
            network: None,
            logs: logs.into(),
            work,
        };
        for group in 0..deployment.scenario.processes.len() {
            let count = deployment.scenario.processes[group].count.as_ref();
            let count = deployment.number(count, "count", 1, 1..=MAX_PROCESSES)?;
            (0..count).try_for_each(|_| deployment.add(group).map(drop))?;
        }
        match deployment.settings.keys().find(|key| RESERVED.contains(&key.as_str())) {
            Some(key) => {
                Err(format!("a setting cannot be called {key}, which is a placeholder already"))
            }
            None => Ok(deployment),
        }
    }

    /// Plans one more process of a group, and returns its place.
    pub fn add(&mut self, group: usize) -> Result<usize, String> {
        let ProcessGroup { name, count, .. } = &self.scenario.processes[group];
        let index = self.processes.iter().filter(|process| process.group == group).count();
        let is_plain = name.starts_with(char::is_alphabetic)
            && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        let name = if count.is_some() { format!("{name}{index}") } else { name.clone() };
        if !is_plain || RESERVED.contains(&name.as_str()) {
            return Err(format!(
                "a process cannot be called '{name}'; use other letters, digits, - and _"
            ));
        } else if self.processes.iter().any(|process| process.name == name) {
            return Err(format!("two processes are called {name}"));
        } else if self.processes.len() as u64 == MAX_PROCESSES {
            return Err(format!("a scenario has at most {MAX_PROCESSES} processes"));
        }
        self.processes.push(PlannedProcess {
            name,
            group,
            index,
            host: None,
            ports: Mutex::default(),
        });
        Ok(self.processes.len() - 1)
    }

    /// Gives each process its host, and returns how many hosts there are.
    pub fn assign_hosts(&mut self) -> Result<usize, String> {
        let mut hosts = BTreeMap::new();
        for process in 0..self.processes.len() {
            let name = match &self.group_of(process).host {
                Some(name) => self.expand(name, Viewpoint::of(process))?,
                None => self.processes[process].name.clone(),
            };
            let next = hosts.len();
            self.processes[process].host = Some(*hosts.entry(name).or_insert(next));
        }
        Ok(hosts.len())
    }

    /// Moves it from loopback to a network of its own, before anything starts.
    pub fn connect(&mut self, quality: Link, seed: u64) -> Result<(), String> {
        let network = Network::new(self.assign_hosts()?, quality, seed);
        self.network = Some(network.map_err(|error| format!("cannot make a network: {error}"))?);
        Ok(())
    }

    pub(super) fn host_of(&self, process: usize) -> Option<&NetNamespace> {
        Some(self.network.as_ref()?.host(self.processes[process].host?))
    }

    pub(super) fn address_of(&self, process: usize) -> Ipv4Addr {
        self.processes[process].host.map_or(Ipv4Addr::LOCALHOST, network::address)
    }

    pub fn group_of(&self, process: usize) -> &ProcessGroup {
        &self.scenario.processes[self.processes[process].group]
    }

    /// The places of a group's processes.
    pub fn members(&self, group: &str) -> Result<Vec<usize>, String> {
        let all = (0..self.processes.len()).filter(|&process| self.group_of(process).name == group);
        Some(all.collect::<Vec<_>>())
            .filter(|members| !members.is_empty())
            .ok_or(format!("no entry of processes has the name '{group}'"))
    }

    pub(crate) fn output(&self, process: usize) -> PathBuf {
        self.logs.join(format!("{}.txt", self.processes[process].name))
    }

    fn folder(&self, process: usize) -> PathBuf {
        self.work.join(&self.processes[process].name)
    }

    pub(crate) fn expand(&self, text: &Template, viewpoint: Viewpoint) -> Result<String, String> {
        placeholders::expand(&text.0, |name| self.value_of(name, viewpoint))
    }

    pub(super) fn expand_all(
        &self,
        texts: &[Template],
        viewpoint: Viewpoint,
    ) -> Result<Vec<String>, String> {
        texts.iter().map(|text| self.expand(text, viewpoint)).collect()
    }

    /// A field that may name settings, but no process.
    pub(super) fn number(
        &self,
        text: Option<&Template>,
        field: &str,
        default: u64,
        range: RangeInclusive<u64>,
    ) -> Result<u64, String> {
        let Some(text) = text else { return Ok(default) };
        let text = self.expand(text, Viewpoint::default())?;
        text.trim()
            .trim_end_matches(".0")
            .parse()
            .ok()
            .filter(|number| range.contains(number))
            .ok_or(format!(
                "{field} is '{text}', and must be a whole number from {} to {}",
                range.start(),
                range.end()
            ))
    }

    fn value_of(&self, name: &str, viewpoint: Viewpoint) -> Result<String, String> {
        if let Some(value) = self.settings.get(name) {
            return Ok(value.clone());
        } else if name == "fdlab" {
            return Ok(Launcher::own("node").program[0].to_string_lossy().into_owned());
        }
        let (process, field) = match name.split_once('.') {
            None | Some(("port", _)) => (viewpoint.own, name),
            Some(("victim", field)) => (viewpoint.victim, field),
            Some(("other", field)) => (viewpoint.other, field),
            Some((whose, field)) => (self.processes.iter().position(|it| it.name == whose), field),
        };
        let unknown = || {
            format!(
                "{{{name}}} is no setting, and no placeholder that is known there; {{{{{name}}}}} keeps the braces"
            )
        };
        let place = process.ok_or_else(unknown)?;
        let process = &self.processes[place];
        match field {
            "name" => Ok(process.name.clone()),
            "index" => Ok(process.index.to_string()),
            "address" => Ok(self.address_of(place).to_string()),
            "dir" => Ok(self.folder(place).to_string_lossy().into_owned()),
            _ if field == "port" || field.starts_with("port.") => {
                Ok(match lock(&process.ports).entry(field.into()) {
                    Entry::Occupied(entry) => entry.get().number.to_string(),
                    Entry::Vacant(entry) => entry.insert(ReservedPort::claim()?).number.to_string(),
                })
            }
            _ => Err(unknown()),
        }
    }

    /// All that a process is started with.
    pub fn launch_of(&self, process: usize) -> Result<Launch, String> {
        let ProcessGroup { name, command, env, files, .. } = self.group_of(process);
        let viewpoint = Viewpoint::of(process);
        let mut launch =
            Launch { words: self.expand_all(command, viewpoint)?, ..Default::default() };
        if launch.words.is_empty() {
            return Err(format!("the command of {name} is empty"));
        }
        for (key, value) in env {
            launch.env.insert(key.clone(), self.expand(value, viewpoint)?);
        }
        for (file, lines) in files {
            if !matches!(
                Path::new(file).components().collect::<Vec<_>>()[..],
                [Component::Normal(_)]
            ) {
                return Err(format!(
                    "'{file}' in files must be a plain name; it is written into {{dir}}"
                ));
            }
            let text = self.expand_all(&lines.0, viewpoint)?.join("\n") + "\n";
            launch.files.insert(self.folder(process).join(file), text);
        }
        Ok(launch)
    }

    /// It dies with the calling thread.
    pub fn start(&self, process: usize) -> Result<Process, String> {
        let Launch { words, env, files } = self.launch_of(process)?;
        let folder = self.folder(process);
        fs::create_dir_all(&folder)
            .and_then(|()| files.iter().try_for_each(|(path, text)| fs::write(path, text)))
            .map_err(|error| format!("cannot write in {}: {error}", folder.display()))?;
        let victim = self.launch_of(self.members(&self.scenario.victim.among)?[0])?.words;
        let mut command = if !self.launcher.program.is_empty() && words[0] == victim[0] {
            let is_built_in =
                Launcher::own("node").program.iter().zip(&words).all(|(a, b)| a == &**b);
            self.launcher.command(words.get(1 + usize::from(is_built_in)..).unwrap_or_default())
        } else {
            Launcher { wrap: self.launcher.wrap.clone(), ..Default::default() }.command(&words)
        };
        command.envs(env);
        self.host_of(process).inspect(|host| host.admit(&mut command));
        Process::start(command, &self.output(process))
    }
}

/// A process's command, variables and files, with every placeholder filled in.
#[derive(Default)]
pub struct Launch {
    pub words: Vec<String>,
    env: BTreeMap<String, String>,
    files: BTreeMap<PathBuf, String>,
}
