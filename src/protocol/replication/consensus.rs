//! This node's part in conditional writes. `council` explains the protocol.

use super::acceptor::Acceptor;
use super::canvass::Canvasses;
use super::election::Election;
use super::round::Rounds;

/// Paxos's roles: it accepts, proposes councils, and coordinates writes.
#[derive(Default)]
pub(crate) struct Consensus {
    pub(super) acceptor: Acceptor,
    pub(super) canvasses: Canvasses,
    pub(super) election: Election,
    pub(super) rounds: Rounds,
}
