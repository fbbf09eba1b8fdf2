//! What the table tells its caller.

use super::MAX_ID_BYTES;
use crate::detect::Transition;
use kvnode_support::os::clock::Nanos;
use kvnode_values::tags::Tags;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

/// Workers by id, each with its generation if it has stated one.
pub(crate) type KnownWorkers = HashMap<Arc<str>, Option<u64>>;

/// The worker that an event is about, as it is after the event.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub id: &'a Arc<str>,
    pub generation: Option<u64>,
    pub tags: &'a Tags,
}

/// Something that happened to one worker.
#[derive(Debug, PartialEq)]
pub(crate) enum WorkerEvent {
    Registered {
        generation: Option<u64>,
    },
    Restarted {
        from: u64,
        to: u64,
    },
    Heartbeat,
    TagsChanged,
    /// It had registered without a generation.
    StatedGeneration {
        generation: u64,
    },
    /// It says that it pings less than three times a timeout.
    SlowInterval {
        interval: Nanos,
    },
    Left,
    /// Its deadline passed, and it was removed.
    Expired(Transition),
    /// Its connections closed and the grace passed, and it was removed.
    Crashed {
        silence: Nanos,
    },
}

/// What a worker that has pinged is to be told. The times are on the wall clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    Good,
    /// It is in the table, but was given up then, and has lost the tasks that it had.
    Dismissed {
        at_ms: u64,
    },
    /// Another process, of the generation `by`, has its id. Its pings have no effect.
    Superseded {
        at_ms: u64,
        by: u64,
    },
}

/// A copy of the table.
pub(crate) struct Listing {
    pub workers: Vec<ListedWorker>,
    /// The leader has run for less than a timeout, so a live worker may be missing.
    pub filling: bool,
    /// How many changes subscribers had been sent when it was made.
    pub position: u64,
}

/// One worker in a listing.
pub(crate) struct ListedWorker {
    pub id: Arc<str>,
    pub generation: Option<u64>,
    /// Its last ping, or the leader's start if it is only remembered.
    pub at: Nanos,
    pub remembered: bool,
    pub tags: Tags,
}

/// Why a ping was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refused {
    /// The id is empty or longer than 256 bytes.
    BadId,
    /// The worker is new and the table is at its limit.
    TableFull,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadId => write!(f, "a worker id must be 1 to {MAX_ID_BYTES} bytes long"),
            Self::TableFull => f.write_str("too many workers; raise the leader's max_workers"),
        }
    }
}

impl std::error::Error for Refused {}
