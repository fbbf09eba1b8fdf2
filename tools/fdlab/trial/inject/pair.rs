//! A running pair, and what the detector's log has shown so far.

use super::tail::Tail;
use crate::model::link::Link;
use crate::model::record::Moment;
use crate::trial::judge::discover::{DETECTOR_LOG, MONITORED_LOG};
use crate::trial::launch::launcher::{Launcher, flag_words};
use crate::trial::launch::ports::ReservedPort;
use crate::trial::launch::running::Process;
use crate::trial::launch::wait::is_listening;
use crate::trial::proxy::Proxy;
use kvnode::internal::eventlog::name;
use kvnode::internal::os::clock::{self, Nanos};
use std::net::TcpListener;
use std::path::Path;

pub struct PairPlan<'a> {
    pub launcher: &'a Launcher,
    pub folder: &'a Path,
    pub run_id: &'a str,
    /// The interval and the timeout.
    pub timing: (u64, u64),
    /// A link and its seed, to put a proxy between the nodes.
    pub proxy: Option<(Link, u64)>,
}

/// Fields drop in order: A goes first, so that it never sees B end, and the ports go last.
pub struct Pair {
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

pub struct LiveLog {
    tail: Tail,
    pub last_ping: Option<Moment>,
    pub acks: u64,
    pub declared: bool,
}

impl LiveLog {
    pub fn refresh(&mut self) -> &Self {
        self.tail.poll(|record, _| match &*record.event.0 {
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
            ("hb_interval_ms", &self.timing.0),
            ("hb_timeout_ms", &self.timing.1),
            ("run_id", &self.run_id),
            ("log_path", &self.folder.join(log).display()),
        ]);
        flags.extend(flag_words(role));
        let mut command = self.launcher.command(&flags);
        command.env("RUN_ID", self.run_id);
        Process::start(command, &self.folder.join(format!("{id}.output.txt")))
    }

    /// The nodes die with the calling thread. The error is a reason for an invalid trial.
    pub fn start(&self) -> Result<Pair, String> {
        let port = || ReservedPort::claim().map_err(|error| format!("no free port: {error}"));
        let (a_port, b_port, proxy_port) = (port()?, port()?, port()?);
        let b = self.node("B", MONITORED_LOG, &b_port, &[("role", &"monitored")]);
        let mut b = (b.and_then(|mut b| b.await_listening(b_port.address()).map(|()| b)))
            .map_err(|why| format!("B did not start: {why}"))?;
        b.identify(b_port.number);

        let relay = |(link, seed)| {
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
        let mut log = LiveLog { tail, last_ping: None, acks: 0, declared: false };
        let up = || log.refresh().last_ping.is_some() || is_listening(a_port.address());
        let a =
            self.node("A", DETECTOR_LOG, &a_port, &[("role", &"detector"), ("peer_addr", &peer)]);
        let mut a = a
            .and_then(|mut a| a.await_ready(up).map(|()| a))
            .map_err(|why| format!("A did not start: {why}"))?;
        let a_started = clock::now();
        a.identify(a_port.number);
        Ok(Pair { a, b, proxy, a_port, b_port, _proxy_port: proxy_port, a_started, log })
    }
}
