//! A local cluster that outlives the command which starts it. `cluster.json` remembers it.

use crate::client::member_client::MemberEndpoint;
use crate::render::out_dir::OutDir;
use crate::render::output::JSON;
use crate::render::table::{DataTable, row};
use crate::study::flags;
use fdlab_rig::launch::launcher::flag_words;
use fdlab_rig::launch::procfs;
use fdlab_rig::launch::running::START_TIMEOUT;
use fdlab_rig::launch::wait::wait_for;
use kvnode_support::cli::{Args, Context, Flag, Result, failed, flag, switch};
use kvnode_support::os::clock::SECOND;
use kvnode_support::os::{Signal, process};
use kvnode_support::terminal::print;
use kvnode_values::rng::Rng;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::fs::{self, File};
use std::io::{IsTerminal, Write, stdout};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

pub(super) const SIZE: Flag = flag("size", "N", "3", "Members to start");
pub(super) const PORT: Flag = flag("port", "PORT", "7001", "The first port to try");
pub(super) const DIR: Flag =
    flag("dir", "DIR", "results-cluster", "Folder for the members' data and logs");
pub(super) const NODE_ARGS: Flag = flag("node_args", "ARGS", "", "More flags for the members");
pub(super) const WATCH: Flag = switch("watch", "Print the list again every second");

const STATE: &str = "cluster.json";
const MAX_MEMBERS: usize = 256;

/// A member that the harness has given a port, running or not.
#[derive(Clone, Serialize, Deserialize)]
struct LocalMember {
    id: SocketAddr,
    pid: u32,
    /// With the pid, it tells our process from a later one that got the same number.
    started: Option<String>,
}

impl LocalMember {
    fn is_running(&self) -> bool {
        self.started.is_some()
            && procfs::is_alive(self.pid)
            && procfs::start_time(self.pid) == self.started
    }
}

/// The contents of `cluster.json`.
#[derive(Default, Serialize, Deserialize)]
struct HarnessState {
    nodes: Vec<LocalMember>,
    node_args: Vec<String>,
}

/// The local cluster in one folder, as `cluster.json` described it when it was opened.
pub(super) struct Harness {
    dir: PathBuf,
    state: HarnessState,
}

impl Harness {
    pub(super) fn open(args: &Args) -> Result<Self> {
        let dir: PathBuf = args.get(DIR)?;
        let state = match fs::read(dir.join(STATE)) {
            Ok(bytes) => serde_json::from_slice(&bytes)
                .context(format!("{} is damaged", dir.join(STATE).display()))?,
            Err(_) => HarnessState::default(),
        };
        Ok(Self { dir, state })
    }

    fn running(&self) -> Result<Vec<LocalMember>> {
        let running: Vec<_> =
            self.state.nodes.iter().filter(|node| node.is_running()).cloned().collect();
        if running.is_empty() {
            failed(format!("no cluster is running in {}; try fdlab cluster up", self.dir.display()))
        } else {
            Ok(running)
        }
    }

    /// Adds members, not yet started, on free ports until there are `size`.
    fn grow(&mut self, args: &Args, size: usize) -> Result<()> {
        let mut ports = (args.number(PORT, 1..=u16::MAX)?..=u16::MAX)
            .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        while self.state.nodes.len() < size {
            let unused = |id: &SocketAddr| {
                self.state.nodes.iter().all(|node| node.id != *id) && TcpListener::bind(id).is_ok()
            };
            let id = ports.find(unused).ok_or("no free port at or above it").context("--port")?;
            self.state.nodes.push(LocalMember { id, pid: 0, started: None });
        }
        Ok(())
    }

    fn start(
        &mut self,
        args: &Args,
        indices: std::ops::Range<usize>,
        peers: &[SocketAddr],
    ) -> Result<()> {
        let out = OutDir::create(&self.dir)?;
        let peers = peers.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
        let launcher = flags::builtin(NODE_ARGS, self.state.node_args.clone())?;
        let file = |node: &LocalMember, ending: &str| {
            out.path().join(format!("{}{ending}", node.id.port()))
        };
        for index in indices.clone() {
            let node = &mut self.state.nodes[index];
            let data = file(node, "");
            let log = file(node, ".jsonl");
            let words = flag_words(&[
                ("role", &"member"),
                ("port", &node.id.port()),
                ("peers", &peers),
                ("data_dir", &data.display()),
                ("log_path", &log.display()),
            ]);
            let errors = File::create(file(node, ".output.txt")).context(out.path().display())?;
            node.pid = launcher
                .command(&words)
                .stdout(std::process::Stdio::null())
                .stderr(errors)
                .spawn()
                .context("cannot start a node")?
                .id();
            node.started = procfs::start_time(node.pid);
            out.write(STATE, &json!(self.state).to_string())?;
        }
        for node in &self.state.nodes[indices.clone()] {
            let mut client = MemberEndpoint::local(node.id).client();
            let ready = wait_for(START_TIMEOUT, || {
                if node.is_running() { client.is_ready().then_some(true) } else { Some(false) }
            });
            if ready != Some(true) {
                let said = fs::read_to_string(file(node, ".output.txt")).unwrap_or_default();
                return failed(format!(
                    "{} is not ready: {}; fdlab cluster down stops the rest",
                    node.id,
                    said.lines().last().unwrap_or("no reason given")
                ));
            }
        }
        report(args, "Started", &self.state.nodes[indices])
    }

    pub(super) fn up(mut self, args: &Args) -> Result<()> {
        let size = args.number(SIZE, 1..=MAX_MEMBERS)?;
        if self.running().is_ok() {
            return failed(format!(
                "a cluster is already running in {}; use add or down, or another --dir",
                self.dir.display()
            ));
        }
        self.state.node_args = flags::words(args, NODE_ARGS)?;
        self.grow(args, size)?;
        let peers: Vec<_> = self.state.nodes[..size].iter().map(|node| node.id).collect();
        self.start(args, 0..size, &peers)
    }

    pub(super) fn add(mut self, args: &Args) -> Result<()> {
        let running = self.running()?;
        let index = self.state.nodes.len();
        if running.len() >= MAX_MEMBERS {
            return failed(format!("the harness runs at most {MAX_MEMBERS} members"));
        }
        self.state.node_args.extend(flags::words(args, NODE_ARGS)?);
        self.grow(args, index + 1)?;
        self.start(args, index..index + 1, &[running[Rng::from_entropy().index(running.len())].id])
    }

    pub(super) fn kill(self, args: &Args, id: Option<&str>) -> Result<()> {
        let running = self.running()?;
        let named = |id: &str| {
            running
                .iter()
                .find(|node| node.id.to_string() == id || node.id.port().to_string() == id)
        };
        let Some(victim) = id.map_or(running.get(Rng::from_entropy().index(running.len())), named)
        else {
            return failed(format!(
                "no running member is called {}; see fdlab cluster list",
                id.unwrap_or_default()
            ));
        };
        process::signal(victim.pid, Signal::SIGKILL).context(victim.id)?;
        wait_for(5 * SECOND, || (!victim.is_running()).then_some(()));
        report(args, "Killed", std::slice::from_ref(victim))
    }

    pub(super) fn down(self, args: &Args) -> Result<()> {
        let running = self.running().unwrap_or_default();
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            for node in running.iter().filter(|node| node.is_running()) {
                let _ = process::signal(node.pid, signal);
            }
            wait_for(5 * SECOND, || (!running.iter().any(LocalMember::is_running)).then_some(()));
        }
        report(args, "Stopped", &running)
    }

    pub(super) fn list(args: &Args) -> Result<()> {
        let watch = args.on(WATCH)?;
        let as_json = args.on(JSON)?;
        loop {
            let harness = Self::open(args)?;
            harness.running()?;
            let view = |node: &LocalMember| {
                let mut client = MemberEndpoint {
                    timeout: Duration::from_secs(1),
                    ..MemberEndpoint::local(node.id)
                }
                .client();
                let members = node.is_running().then(|| client.json("/members?all=1").ok());
                json!({ "id": node.id, "pid": node.pid, "members": members.flatten() })
            };
            let views: Vec<_> = harness.state.nodes.iter().map(view).collect();
            let text = if as_json {
                json!(views).to_string()
            } else {
                views.iter().map(describe).collect::<Vec<_>>().join("\n")
            };
            let clear =
                if watch && !as_json && stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
            if writeln!(stdout(), "{clear}{text}").is_err() || !watch {
                return Ok(());
            }
            std::thread::sleep(Duration::from_secs(1));
        }
    }
}

fn describe(view: &Value) -> String {
    let id = view["id"].as_str().unwrap_or_default();
    let Some(members) = view["members"].as_array() else { return format!("{id} is down\n") };
    let row = |member: &Value| {
        row![
            member["id"].as_str(),
            member["status"].as_str(),
            member["node_key"].as_u64(),
            member["generation"].as_u64(),
            member["last_heartbeat"].as_u64()
        ]
    };
    format!(
        "As {id} sees it:\n{}\n",
        DataTable::new(
            &["id", "status", "node_key", "generation", "last_heartbeat"],
            members.iter().map(row)
        )
        .terminal()
    )
}

fn report(args: &Args, verb: &str, nodes: &[LocalMember]) -> Result<()> {
    if args.on(JSON)? {
        print(
            nodes.iter().map(|node| json!({ "id": node.id, "pid": node.pid })).collect::<Value>(),
        );
    } else if nodes.is_empty() {
        print("No member was running.");
    } else {
        for node in nodes {
            print(format!("{verb} {} (pid {})", node.id, node.pid));
        }
    }
    Ok(())
}
