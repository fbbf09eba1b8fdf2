//! A cluster for a benchmark, of our members or of serf agents, watched the same way: through
//! what each process prints.

use super::scenario_members::{ScenarioMembers, StatusReport};
use crate::certificates::Certificates;
use fdlab::client::member_client::MemberEndpoint;
use fdlab_model::link::Link;
use fdlab_model::record::LogRecord;
use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::ports::ReservedPort;
use fdlab_rig::launch::running::Process;
use fdlab_rig::launch::wait::wait_for;
use fdlab_rig::network::{self, Network};
use kvnode_detector::eventlog::name;
use kvnode_detector::secure::tls::Trust;
use kvnode_detector::wire::framing::{Lines, MAX_LINE};
use kvnode_support::cli::{Context, Exit, Result, failed};
use kvnode_support::os::clock::{self, Nanos, SECOND, US};
use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The software that a benchmark's members run.
#[derive(Clone)]
pub(super) enum ClusterSystem {
    /// With these extra flags.
    Kvnode(Vec<String>),
    /// As its built-in scenario runs it, with the `local` profile.
    Serf,
    /// Ours, each on the host with its number. The caller is on the network too.
    KvnodeOn(Arc<Network>),
}

/// What a line of a kvnode's output says of another member, if anything.
fn kvnode_report(line: &str) -> Option<StatusReport> {
    let record = LogRecord::parse(line).ok()?;
    let up = match &*record.event.0 {
        name::DECLARED_DEAD => false,
        "declared_alive" | "member_joined" => true,
        _ => return None,
    };
    let at = record.extra().mono_us.0.map_or_else(clock::now, |us| us as Nanos * US);
    Some(StatusReport { member: record.peer_id.0.strip_prefix('n')?.parse().ok()?, up, at })
}

/// One member of a `BenchCluster`. It keeps its ports and its output across restarts.
pub(super) struct BenchMember {
    pub process: Option<Process>,
    /// A kvnode's.
    pub port: ReservedPort,
    output: File,
    lines: Lines,
    /// What it last said of each other member.
    statuses: HashMap<usize, SeenStatus>,
}

/// Whether a member is held to be up, and since when.
struct SeenStatus {
    up: bool,
    since: Nanos,
}

/// When the first of the other members knew of a change, and when all did.
pub(super) struct KnownAt {
    pub first: Nanos,
    pub all: Nanos,
}

/// Members, known by their index, which end when this is dropped.
pub(super) struct BenchCluster {
    /// Our members' extra flags.
    flags: Vec<String>,
    /// Set if they require TLS.
    trust: Option<Trust>,
    /// Runs the members in place of ours.
    foreign: Option<ScenarioMembers>,
    network: Option<Arc<Network>>,
    folder: PathBuf,
    pub members: Vec<BenchMember>,
    /// How often any member has declared any other dead.
    pub deaths: usize,
}

impl BenchCluster {
    /// Returns once every member knows every other.
    pub(super) fn start(system: ClusterSystem, folder: &Path, size: usize) -> Result<Self> {
        fs::create_dir_all(folder).context(folder.display())?;
        let (flags, foreign, network) = match system {
            ClusterSystem::Kvnode(flags) => (flags, None, None),
            ClusterSystem::Serf => (vec![], Some(ScenarioMembers::serf(folder)?), None),
            ClusterSystem::KvnodeOn(network) => (vec!["--insecure".into()], None, Some(network)),
        };
        let mut cluster = Self {
            flags,
            trust: None,
            foreign,
            network,
            folder: folder.into(),
            members: Vec::new(),
            deaths: 0,
        };
        for _ in 0..size {
            cluster.add()?;
        }
        (0..size).try_for_each(|member| cluster.await_status(member, true).map(drop))?;
        Ok(cluster)
    }

    /// Does the work on a host of a private network, beside those of our members.
    pub(super) fn on_a_network<T: Send>(
        folder: &Path,
        size: usize,
        link: Link,
        work: impl FnOnce(Self, &Network) -> Result<T> + Send,
    ) -> Result<T> {
        network::prepare()?;
        let network = Arc::new(Network::new(size + 1, link, 1).context("a network")?);
        let start = || Self::start(ClusterSystem::KvnodeOn(network.clone()), folder, size);
        network
            .host(size)
            .run(|| Ok(start().and_then(|it| work(it, &network))))
            .context("a host")?
    }

    fn address(&self, member: usize) -> SocketAddr {
        let host = self.network.as_ref().map_or(Ipv4Addr::LOCALHOST, |_| network::address(member));
        (host, self.members[member].port.number).into()
    }

    /// Our members, with TLS if there are certificates.
    pub(super) fn start_with(
        tls: Option<&Certificates>,
        folder: &Path,
        size: usize,
    ) -> Result<Self> {
        let flags = tls.map(Certificates::node_flags).unwrap_or_default();
        let trust = tls.map(Certificates::trust).transpose()?;
        Ok(Self { trust, ..Self::start(ClusterSystem::Kvnode(flags), folder, size)? })
    }

    pub(super) fn output(&self, member: usize) -> PathBuf {
        self.folder.join(format!("n{member}.txt"))
    }

    pub(super) fn data_folder(&self, member: usize) -> PathBuf {
        self.folder.join(format!("n{member}"))
    }

    pub(super) fn add(&mut self) -> Result<usize> {
        let member = self.members.len();
        self.foreign.iter_mut().try_for_each(ScenarioMembers::add)?;
        let output = File::create(self.output(member))
            .and_then(|_| File::open(self.output(member)))
            .context("a log")?;
        self.members.push(BenchMember {
            process: None,
            port: ReservedPort::claim().map_err(Exit::Failed)?,
            output,
            lines: Lines::new(MAX_LINE),
            statuses: HashMap::new(),
        });
        self.launch(member).map(|()| member)
    }

    /// Starts a member, or starts it again; all but the first join through the first.
    pub(super) fn launch(&mut self, member: usize) -> Result<()> {
        self.members[member].process = None;
        let started = match &self.foreign {
            Some(foreign) => foreign.start(member),
            None => self.start_kvnode(member),
        };
        self.members[member].process = Some(started.context(format!("n{member} did not start"))?);
        Ok(())
    }

    fn start_kvnode(&self, member: usize) -> std::result::Result<Process, String> {
        let name = format!("n{member}");
        let address = self.address(member);
        let seed = (member > 0).then(|| self.address(0).to_string());
        let words = flag_words(&[
            ("role", &"member"),
            ("id", &name),
            ("bind", &address.ip()),
            ("port", &address.port()),
            ("data_dir", &self.data_folder(member).display()),
            ("peers", &seed.unwrap_or_default()),
        ]);
        let launcher = Launcher { extra: self.flags.clone(), ..Launcher::own("node") };
        let mut command = launcher.command(&words);
        self.network.iter().for_each(|network| network.host(member).admit(&mut command));
        let mut process = Process::start(command, &self.output(member))?;
        process.await_listening(address).map(|()| process)
    }

    pub(super) fn process(&self, member: usize) -> Result<&Process> {
        self.members[member]
            .process
            .as_ref()
            .ok_or("it is not running")
            .context(format!("n{member}"))
    }

    pub(super) fn endpoint(&self, member: usize) -> MemberEndpoint {
        let local = MemberEndpoint::local(self.address(member));
        MemberEndpoint { trust: self.trust.clone(), ..local }
    }

    pub(super) fn await_ready(&self, member: usize) -> Result<()> {
        let mut client = self.endpoint(member).client();
        wait_for(600 * SECOND, || client.is_ready().then_some(()))
            .ok_or("it never became ready")
            .context(format!("n{member}"))
    }

    /// Reads what the members have printed since the last call.
    pub(super) fn read_output(&mut self) {
        for BenchMember { output, lines, statuses, .. } in &mut self.members {
            while lines.fill(output).is_ok_and(|count| count > 0) {
                while let Some(line) = lines.next_line() {
                    let line = String::from_utf8_lossy(line);
                    let foreign = self.foreign.as_ref();
                    let report =
                        foreign.map_or_else(|| kvnode_report(&line), |it| it.report(&line));
                    if let Some(StatusReport { member, up, at }) = report {
                        statuses.insert(member, SeenStatus { up, since: at });
                        self.deaths += usize::from(!up);
                    }
                }
            }
        }
    }

    /// When `observer` last changed its mind about a member; 0 if it has said nothing.
    pub(super) fn last_told(&self, observer: usize, member: usize) -> Nanos {
        self.members[observer].statuses.get(&member).map_or(0, |status| status.since)
    }

    /// Waits until all the others that run hold a member to be up, or down.
    pub(super) fn await_status(&mut self, member: usize, up: bool) -> Result<KnownAt> {
        let times = wait_for(120 * SECOND, || {
            self.read_output();
            let others = self
                .members
                .iter()
                .enumerate()
                .filter(|(index, other)| *index != member && other.process.is_some());
            others
                .map(|(_, other)| {
                    other
                        .statuses
                        .get(&member)
                        .filter(|status| status.up == up)
                        .map(|status| status.since)
                })
                .collect::<Option<Vec<_>>>()
        });
        match times {
            Some(times) => Ok(KnownAt {
                first: times.iter().copied().min().unwrap_or(0),
                all: times.iter().copied().max().unwrap_or(0),
            }),
            None => failed(format!(
                "after 120 s, not every member has n{member} as {}",
                if up { "alive" } else { "dead" }
            )),
        }
    }
}
