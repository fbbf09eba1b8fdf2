//! A running pair, and what the detector's log has shown so far.

use super::machine::MACHINE_FAILED;
use super::monitored::Monitored;
use super::tail::Tail;
use crate::launch::launcher::{Launcher, flag_words};
use crate::launch::ports::ReservedPort;
use crate::launch::procfs;
use crate::launch::running::Process;
use crate::launch::wait::is_listening;
use crate::network::Network;
use crate::proxy::Proxy;
use crate::remote::node::{RemoteNode, StartFailure};
use fdlab_model::judge::discover::{DETECTOR_LOG, MONITORED_LOG};
use fdlab_model::link::Link;
use fdlab_model::node_settings::NodeSettings;
use fdlab_model::record::{Moment, extra_of};
use kvnode_detector::eventlog::name;
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::os::namespace::{self, NetNamespace};
use kvnode_values::timing::Timing;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// In the reason of a trial whose node never came up. Logs keep only the reason's text.
pub(super) const DID_NOT_START: &str = "did not start";

/// The nodes' hosts, on a private network.
const HOST_A: usize = 0;
pub(super) const HOST_B: usize = 1;

/// Where a node's stdout and stderr go.
pub(super) fn output_file(folder: &Path, id: &str) -> PathBuf {
    folder.join(format!("{id}.output.txt"))
}

/// Asks from that host, if there is one.
pub(super) fn holds_on(host: Option<&NetNamespace>, ask: impl FnOnce() -> bool + Send) -> bool {
    namespace::run_on(host, || Ok(ask())).unwrap_or(false)
}

/// How to start a pair. Its logs go to `folder`.
pub struct PairPlan<'a> {
    pub launcher: &'a Launcher,
    pub folder: &'a Path,
    pub run_id: &'a str,
    pub timing: Timing,
    /// Without one, A connects straight to B.
    pub link: Option<LinkPlan>,
}

/// What is to lie between the nodes, and the seed of its delays and losses.
#[derive(Clone, Copy)]
pub struct LinkPlan {
    pub link: Link,
    pub seed: u64,
}

/// Two running nodes, A the detector and B the monitored, which end when this is dropped.
///
/// Fields drop in order: A goes first, so that it never sees B end, and the ports go last.
pub struct Pair {
    pub a: Process,
    pub b: Monitored,
    pub proxy: Option<Proxy>,
    pub(super) network: Option<Network>,
    pub a_port: ReservedPort,
    pub b_port: ReservedPort,
    /// Past any proxy.
    pub b_address: SocketAddr,
    _proxy_port: ReservedPort,
    /// When A was first seen to be up.
    pub a_started: Nanos,
    pub log: LiveLog,
}

/// What the detector's log had shown at the last `refresh`.
pub struct LiveLog {
    tail: Tail,
    pub settings: Option<NodeSettings>,
    pub last_ping: Option<Moment>,
    pub acks: u64,
    pub least_round_trip_us: Option<f64>,
    pub declared: bool,
}

impl Pair {
    /// Ends both so that they write out their logs, and brings a remote B's into `folder`.
    pub(crate) fn finish(&mut self, b_is_stopped: bool, folder: &Path) -> io::Result<()> {
        self.a.terminate();
        match &mut self.b {
            // A stopped process would not act on SIGTERM.
            Monitored::Local(_) if b_is_stopped => {}
            Monitored::Local(process) => process.terminate(),
            Monitored::Remote(node) => {
                let Some(files) = node.finish(b_is_stopped) else { return Ok(()) };
                fs::write(folder.join(MONITORED_LOG), files.log)?;
                if !files.output.is_empty() {
                    fs::write(output_file(folder, "B"), files.output)?;
                }
            }
        }
        Ok(())
    }
}

impl LiveLog {
    pub(crate) fn refresh(&mut self) -> &Self {
        self.tail.poll(|record, line| match &*record.event.0 {
            name::NODE_START => self.settings = extra_of(line).map(NodeSettings::read),
            name::PING_SENT => self.last_ping = record.moment().ok(),
            name::ACK_RECEIVED => {
                self.acks += 1;
                let both = self.least_round_trip_us.into_iter().chain(record.extra().rtt_us.0);
                self.least_round_trip_us = both.reduce(f64::min);
            }
            name::DECLARED_DEAD => self.declared = true,
            _ => {}
        });
        self
    }
}

impl PairPlan<'_> {
    /// With a port and a log, these are the common flags. No others are passed, so that any
    /// implementation can be run.
    fn flags(&self, id: &str, role: &str) -> Vec<String> {
        flag_words(&[
            ("id", &id),
            ("hb_interval_ms", &self.timing.interval_ms),
            ("hb_timeout_ms", &self.timing.timeout_ms),
            ("run_id", &self.run_id),
            ("role", &role),
        ])
    }

    fn node(
        &self,
        id: &str,
        log: &str,
        port: &ReservedPort,
        mut flags: Vec<String>,
        host: Option<&NetNamespace>,
    ) -> Result<Process, String> {
        let log = self.folder.join(log);
        flags.extend(flag_words(&[("port", &port.number), ("log_path", &log.display())]));
        let mut command = self.launcher.command(&flags);
        command.env("RUN_ID", self.run_id);
        host.inspect(|host| host.admit(&mut command));
        Process::start(command, &output_file(self.folder, id))
    }

    /// Starts A alone, and does not wait for it.
    pub(crate) fn start_detector(
        &self,
        port: &ReservedPort,
        peer: SocketAddr,
        host: Option<&NetNamespace>,
    ) -> Result<Process, String> {
        let flags = [self.flags("A", "detector"), flag_words(&[("peer_addr", &peer)])].concat();
        self.node("A", DETECTOR_LOG, port, flags, host)
    }

    /// A remote B has a port of its own host's choosing.
    fn start_monitored(
        &self,
        local_port: &ReservedPort,
        host: Option<&NetNamespace>,
    ) -> Result<Monitored, String> {
        let b_failed = |why| format!("B {DID_NOT_START}: {why}");
        let flags = self.flags("B", "monitored");
        if let Some(host) = &self.launcher.host_b {
            return match RemoteNode::start(host, self.launcher, flags, self.run_id) {
                Ok(node) => Ok(Monitored::Remote(Box::new(node))),
                Err(StartFailure::Link(why)) => {
                    Err(format!("{MACHINE_FAILED}: B was not reached: {why}"))
                }
                Err(StartFailure::Node(why)) => Err(b_failed(why)),
            };
        }
        let mut b = self.node("B", MONITORED_LOG, local_port, flags, host).map_err(b_failed)?;
        b.await_ready(|| holds_on(host, || is_listening(local_port.address())))
            .and_then(|()| b.check_wrappers())
            .map_err(b_failed)?;
        b.find_behind_wrappers(local_port.number);
        Ok(Monitored::Local(b))
    }

    /// The nodes die with the calling thread. The error is a reason for an invalid trial.
    pub fn start(&self) -> Result<Pair, String> {
        let a_port = ReservedPort::claim()?;
        let b_port = ReservedPort::claim()?;
        let proxy_port = ReservedPort::claim()?;
        let switched = self.link.filter(|plan| plan.link.is_switched());
        let network = switched.map(|LinkPlan { link, seed }| Network::sharing_loopback(link, seed));
        let network = network
            .transpose()
            .map_err(|error| format!("{MACHINE_FAILED}: no network: {error}"))?;
        let host = |number| network.as_ref().map(|network| network.host(number));
        let mut b = self.start_monitored(&b_port, host(HOST_B))?;
        let b_address = b.remote().map_or(b_port.address(), |node| node.address);

        let relay = |LinkPlan { link, seed }| {
            Proxy::start(TcpListener::bind(proxy_port.address())?, b_address.into(), link, seed)
        };
        let proxy = self
            .link
            .filter(|_| network.is_none())
            .map(relay)
            .transpose()
            .map_err(|error| format!("no proxy: {error}"))?;
        let peer = if proxy.is_some() { proxy_port.address() } else { b_address };

        let tail = Tail::new(&self.folder.join(DETECTOR_LOG));
        let mut log = LiveLog {
            tail,
            settings: None,
            last_ping: None,
            acks: 0,
            least_round_trip_us: None,
            declared: false,
        };
        let a_failed = |why| format!("A {DID_NOT_START}: {why}");
        let mut a = self.start_detector(&a_port, peer, host(HOST_A)).map_err(a_failed)?;
        let pid = a.pid;
        // On a network, 127.0.0.1 leads to B.
        let listens = || match network {
            Some(_) => procfs::listener(&procfs::process_tree(pid), a_port.number).is_some(),
            None => is_listening(a_port.address()),
        };
        a.await_ready(|| log.refresh().last_ping.is_some() || listens()).map_err(a_failed)?;
        let a_started = clock::now();
        a.find_behind_wrappers(a_port.number);
        Ok(Pair {
            a,
            b,
            proxy,
            network,
            a_port,
            b_port,
            b_address,
            _proxy_port: proxy_port,
            a_started,
            log,
        })
    }
}
