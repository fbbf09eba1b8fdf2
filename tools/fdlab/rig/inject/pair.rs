//! A running pair, and what the detector's log has shown so far.

use super::machine::MACHINE_FAILED;
use super::monitored::Monitored;
use super::tail::Tail;
use crate::launch::launcher::{Launcher, flag_words};
use crate::launch::ports::ReservedPort;
use crate::launch::running::Process;
use crate::launch::wait::is_listening;
use crate::proxy::Proxy;
use crate::remote::node::{RemoteNode, StartFailure};
use fdlab_model::judge::discover::{DETECTOR_LOG, MONITORED_LOG};
use fdlab_model::link::Link;
use fdlab_model::node_settings::NodeSettings;
use fdlab_model::record::{Moment, extra_of};
use kvnode_detector::eventlog::name;
use kvnode_support::os::clock::{self, Nanos};
use kvnode_values::timing::Timing;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// In the reason of a trial whose node never came up. Logs keep only the reason's text.
pub(super) const DID_NOT_START: &str = "did not start";

/// Where a node's stdout and stderr go.
pub(super) fn output_file(folder: &Path, id: &str) -> PathBuf {
    folder.join(format!("{id}.output.txt"))
}

/// How to start a pair. Its logs go to `folder`.
pub struct PairPlan<'a> {
    pub launcher: &'a Launcher,
    pub folder: &'a Path,
    pub run_id: &'a str,
    pub timing: Timing,
    /// Without one, A connects straight to B.
    pub proxy: Option<ProxyPlan>,
}

/// The link that a proxy between the nodes is to imitate, and the seed of its delays.
#[derive(Clone, Copy)]
pub struct ProxyPlan {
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
    ) -> Result<Process, String> {
        let log = self.folder.join(log);
        flags.extend(flag_words(&[("port", &port.number), ("log_path", &log.display())]));
        let mut command = self.launcher.command(&flags);
        command.env("RUN_ID", self.run_id);
        Process::start(command, &output_file(self.folder, id))
    }

    /// Starts A alone, and does not wait for it.
    pub(crate) fn start_detector(
        &self,
        port: &ReservedPort,
        peer: SocketAddr,
    ) -> Result<Process, String> {
        let flags = [self.flags("A", "detector"), flag_words(&[("peer_addr", &peer)])].concat();
        self.node("A", DETECTOR_LOG, port, flags)
    }

    /// A remote B has a port of its own host's choosing.
    fn start_monitored(&self, local_port: &ReservedPort) -> Result<Monitored, String> {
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
        let mut b = self.node("B", MONITORED_LOG, local_port, flags).map_err(b_failed)?;
        b.await_listening(local_port.address())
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
        let mut b = self.start_monitored(&b_port)?;
        let b_address = b.remote().map_or(b_port.address(), |node| node.address);

        let relay = |ProxyPlan { link, seed }| {
            Proxy::start(TcpListener::bind(proxy_port.address())?, b_address.into(), link, seed)
        };
        let proxy =
            self.proxy.map(relay).transpose().map_err(|error| format!("no proxy: {error}"))?;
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
        let up = || log.refresh().last_ping.is_some() || is_listening(a_port.address());
        let a_failed = |why| format!("A {DID_NOT_START}: {why}");
        let mut a = self.start_detector(&a_port, peer).map_err(a_failed)?;
        a.await_ready(up).map_err(a_failed)?;
        let a_started = clock::now();
        a.find_behind_wrappers(a_port.number);
        Ok(Pair { a, b, proxy, a_port, b_port, b_address, _proxy_port: proxy_port, a_started, log })
    }
}
