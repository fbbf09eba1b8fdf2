//! A running pair, and what the detector's log has shown so far.

use super::tail::Tail;
use crate::model::link::Link;
use crate::model::node_settings::NodeSettings;
use crate::model::record::{Moment, extra_of};
use crate::trial::judge::discover::{DETECTOR_LOG, MONITORED_LOG};
use crate::trial::launch::launcher::{Launcher, flag_words};
use crate::trial::launch::ports::ReservedPort;
use crate::trial::launch::running::Process;
use crate::trial::launch::wait::is_listening;
use crate::trial::proxy::Proxy;
use kvnode::internal::base::timing::Timing;
use kvnode::internal::eventlog::name;
use kvnode::internal::os::clock::{self, Nanos};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

/// In the reason of a trial whose node never came up. Logs keep only the reason's text.
pub(super) const DID_NOT_START: &str = "did not start";

/// Where a node's stdout and stderr go.
pub(super) fn output_file(folder: &Path, id: &str) -> PathBuf {
    folder.join(format!("{id}.output.txt"))
}

/// How to start a pair. Its logs go to `folder`.
pub(crate) struct PairPlan<'a> {
    pub launcher: &'a Launcher,
    pub folder: &'a Path,
    pub run_id: &'a str,
    pub timing: Timing,
    /// Without one, A connects straight to B.
    pub proxy: Option<ProxyPlan>,
}

/// The link that a proxy between the nodes is to imitate, and the seed of its delays.
#[derive(Clone, Copy)]
pub(crate) struct ProxyPlan {
    pub link: Link,
    pub seed: u64,
}

/// Two running nodes, A the detector and B the monitored, which end when this is dropped.
///
/// Fields drop in order: A goes first, so that it never sees B end, and the ports go last.
pub(crate) struct Pair {
    pub a: Process,
    pub b: Process,
    pub proxy: Option<Proxy>,
    pub a_port: ReservedPort,
    pub b_port: ReservedPort,
    _proxy_port: ReservedPort,
    /// When A was first seen to be up.
    pub a_started: Nanos,
    pub log: LiveLog,
}

/// What the detector's log had shown at the last `refresh`.
pub(crate) struct LiveLog {
    tail: Tail,
    pub settings: Option<NodeSettings>,
    pub last_ping: Option<Moment>,
    pub acks: u64,
    pub declared: bool,
}

impl LiveLog {
    pub(crate) fn refresh(&mut self) -> &Self {
        self.tail.poll(|record, line| match &*record.event.0 {
            name::NODE_START => self.settings = extra_of(line).map(NodeSettings::read),
            name::PING_SENT => self.last_ping = record.moment().ok(),
            name::ACK_RECEIVED => self.acks += 1,
            name::DECLARED_DEAD => self.declared = true,
            _ => {}
        });
        self
    }
}

impl PairPlan<'_> {
    /// Passes the common flags and no others, so that any implementation can be run.
    fn node(
        &self,
        id: &str,
        log: &str,
        port: &ReservedPort,
        role: &[(&str, &dyn std::fmt::Display)],
    ) -> Result<Process, String> {
        let mut flags = flag_words(&[
            ("id", &id),
            ("port", &port.number),
            ("hb_interval_ms", &self.timing.interval_ms),
            ("hb_timeout_ms", &self.timing.timeout_ms),
            ("run_id", &self.run_id),
            ("log_path", &self.folder.join(log).display()),
        ]);
        flags.extend(flag_words(role));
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
        self.node("A", DETECTOR_LOG, port, &[("role", &"detector"), ("peer_addr", &peer)])
    }

    /// The nodes die with the calling thread. The error is a reason for an invalid trial.
    pub(crate) fn start(&self) -> Result<Pair, String> {
        let port = || ReservedPort::claim().map_err(|error| format!("no free port: {error}"));
        let a_port = port()?;
        let b_port = port()?;
        let proxy_port = port()?;
        let b_failed = |why| format!("B {DID_NOT_START}: {why}");
        let mut b =
            self.node("B", MONITORED_LOG, &b_port, &[("role", &"monitored")]).map_err(b_failed)?;
        b.await_listening(b_port.address()).and_then(|()| b.check_wrappers()).map_err(b_failed)?;
        b.find_behind_wrappers(b_port.number);

        let relay = |ProxyPlan { link, seed }| {
            Proxy::start(
                TcpListener::bind(proxy_port.address())?,
                b_port.address().into(),
                link,
                seed,
            )
        };
        let proxy =
            self.proxy.map(relay).transpose().map_err(|error| format!("no proxy: {error}"))?;
        let peer = if proxy.is_some() { proxy_port.address() } else { b_port.address() };

        let tail = Tail::new(&self.folder.join(DETECTOR_LOG));
        let mut log = LiveLog { tail, settings: None, last_ping: None, acks: 0, declared: false };
        let up = || log.refresh().last_ping.is_some() || is_listening(a_port.address());
        let a_failed = |why| format!("A {DID_NOT_START}: {why}");
        let mut a = self.start_detector(&a_port, peer).map_err(a_failed)?;
        a.await_ready(up).map_err(a_failed)?;
        let a_started = clock::now();
        a.find_behind_wrappers(a_port.number);
        Ok(Pair { a, b, proxy, a_port, b_port, _proxy_port: proxy_port, a_started, log })
    }
}
