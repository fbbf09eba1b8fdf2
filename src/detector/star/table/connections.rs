//! Which open connections have carried each worker's pings.

use crate::wire::serve::ClosedBy;
use kvnode_support::os::clock::Nanos;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// A worker with more than this open at once leaves no evidence, until it restarts.
const MAX_PER_WORKER: usize = 64;

/// Names one connection to a leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(pub u64);

/// How a ping came over the network.
#[derive(Clone, Copy)]
pub(crate) struct Via {
    pub connection: ConnectionId,
    /// When it reached the kernel, in race mode.
    pub arrived: Option<Nanos>,
}

/// The connections of one generation of a worker.
#[derive(Default)]
struct WorkerConnections {
    open: Vec<ConnectionId>,
    /// Its last ping promised to hold a connection, and the leader has closed none since.
    holds: bool,
    uncounted: bool,
}

/// Finds the workers whose last connection has closed against their promise.
#[derive(Default)]
pub(super) struct Connections {
    of_worker: HashMap<Arc<str>, WorkerConnections>,
    workers_on: HashMap<ConnectionId, HashSet<Arc<str>>>,
}

impl Connections {
    /// `via` is `None` for a ping that came through no connection.
    pub(super) fn pinged(&mut self, id: &Arc<str>, via: Option<ConnectionId>, holds: bool) {
        let worker = self.of_worker.entry(id.clone()).or_default();
        worker.holds = holds;
        let Some(via) = via.filter(|via| !worker.open.contains(via)) else { return };
        if worker.open.len() == MAX_PER_WORKER {
            worker.uncounted = true;
        } else {
            worker.open.push(via);
            self.workers_on.entry(via).or_default().insert(id.clone());
        }
    }

    /// For a worker that is gone, or has restarted.
    pub(super) fn forget(&mut self, id: &str) {
        for connection in self.of_worker.remove(id).into_iter().flat_map(|worker| worker.open) {
            self.workers_on.get_mut(&connection).map(|workers| workers.remove(id));
        }
    }

    /// Returns the workers for which this is evidence of a crash.
    pub(super) fn closed(&mut self, connection: ConnectionId, by: ClosedBy) -> Vec<Arc<str>> {
        let carried = self.workers_on.remove(&connection).into_iter().flatten();
        let broke_promise = |id: &Arc<str>| {
            self.of_worker.get_mut(id).is_some_and(|worker| {
                worker.open.retain(|&open| open != connection);
                worker.holds &= by == ClosedBy::Client;
                worker.holds && worker.open.is_empty() && !worker.uncounted
            })
        };
        carried.filter(broke_promise).collect()
    }
}
