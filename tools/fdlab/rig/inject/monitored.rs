//! Node B, here or on another host.

use crate::launch::running::Process;
use crate::remote::node::RemoteNode;
use kvnode_support::os::clock::Stamp;
use kvnode_support::os::{Signal, clock};
use std::net::SocketAddr;

/// A running B, which ends when this is dropped.
pub enum Monitored {
    Local(Process),
    Remote(Box<RemoteNode>),
}

impl Monitored {
    /// On its own host.
    pub fn pid(&self) -> u32 {
        match self {
            Self::Local(process) => process.pid,
            Self::Remote(node) => node.pid,
        }
    }

    pub(super) fn remote(&mut self) -> Option<&mut RemoteNode> {
        match self {
            Self::Local(_) => None,
            Self::Remote(node) => Some(node),
        }
    }

    /// Returns the moment just before the signal.
    pub(super) fn signal(&mut self, signal: Signal) -> Result<Stamp, String> {
        match self {
            Self::Local(process) => stamped(|| process.signal(signal)),
            Self::Remote(node) => node.signal(signal),
        }
    }

    /// Why it has ended, if it has.
    pub(crate) fn ended(&mut self) -> Option<String> {
        match self {
            Self::Local(process) => process.ended(),
            Self::Remote(node) => node.ended(),
        }
    }

    pub(super) fn is_gone(&mut self, local_address: SocketAddr) -> bool {
        match self {
            Self::Local(process) => process.is_gone(local_address),
            Self::Remote(node) => node.is_gone(),
        }
    }
}

/// Reads both clocks, and then acts.
pub(super) fn stamped(act: impl FnOnce() -> Result<(), String>) -> Result<Stamp, String> {
    let at = clock::stamp();
    act().map(|()| at)
}
