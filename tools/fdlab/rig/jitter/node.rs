//! One run of the detector under measurement, connected to the peer that fdlab plays.

use super::block::Method;
use super::log_follower::LogFollower;
use super::peer::PlayedPeer;
use crate::inject::pair::PairPlan;
use crate::launch::ports::ReservedPort;
use crate::launch::running::{Process, START_TIMEOUT};
use fdlab_model::judge::discover::DETECTOR_LOG;
use kvnode_support::os::clock::{self, MS};
use kvnode_support::os::socket::await_readable;
use std::net::TcpListener;

/// A detector that has connected, and had no ack yet. It is killed when this is dropped.
pub(super) struct MeasuredNode {
    pub process: Process,
    pub peer: PlayedPeer,
    pub log: LogFollower,
    /// Where it serves GET and SET.
    pub port: ReservedPort,
}

impl MeasuredNode {
    /// `None` if it declared its peer dead before it had connected, and so has stopped trying.
    pub(super) fn start(plan: &PairPlan, method: Method) -> Result<Option<Self>, String> {
        let [port, peer_port] = [ReservedPort::claim()?, ReservedPort::claim()?];
        let cannot_listen = |error| format!("cannot listen: {error}");
        let listener = TcpListener::bind(peer_port.address()).map_err(cannot_listen)?;
        let mut log = LogFollower::create(&plan.folder.join(DETECTOR_LOG))
            .map_err(|error| format!("cannot watch the log: {error}"))?;
        let mut process =
            plan.start_detector(&port, listener.local_addr().map_err(cannot_listen)?, None)?;
        let until = clock::now() + START_TIMEOUT;
        // Not polled: the node's first timeout is already running.
        while !await_readable(&listener, clock::now() + 20 * MS) {
            if let Some(why) = process.ended() {
                return Err(format!("it ended with {why}"));
            }
            if method == Method::Restart && log.await_death(0).is_some() {
                return Ok(None);
            }
            if clock::now() >= until {
                return Err("it never connected to its --peer_addr".into());
            }
        }
        process.check_wrappers()?;
        let peer = PlayedPeer::accept(listener, peer_port);
        Ok(Some(Self { process, peer: peer.map_err(cannot_listen)?, log, port }))
    }
}
