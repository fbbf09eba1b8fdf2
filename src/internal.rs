//! What this package's own binaries and tests need, by name. It may change in any release.
//!
//! Nothing else is exported, so the compiler reports whatever falls out of use.

pub mod base {
    pub mod cli {
        pub use crate::base::cli::{
            Args, Command, Context, Exit, Flag, Result, failed, finish, flag, switch, usage,
            version,
        };
    }
    pub mod rng {
        pub use crate::base::rng::Rng;
    }
    pub mod text {
        pub use crate::base::text::{clip, print, printable, trim, warn};
    }
    pub mod thread {
        pub use crate::base::thread::{lock, timing};
    }
    pub mod ticker {
        pub use crate::base::ticker::Ticker;
    }
    pub mod timing {
        pub use crate::base::timing::Timing;
    }
}

#[cfg(feature = "cluster")]
pub mod cluster {
    pub mod http {
        pub mod etag {
            pub use crate::cluster::http::etag::parse;
        }
        pub mod request {
            pub use crate::cluster::http::request::HttpRequest;
        }
        pub mod url {
            pub use crate::cluster::http::url::{decode, encode};
        }
    }
    pub mod protocol {
        pub mod envelope {
            pub use crate::cluster::protocol::envelope::{Envelope, PeerBody};
        }
        pub mod membership {
            pub use crate::cluster::protocol::membership::{
                Announcement, Denied, GossipLevel, GuestNews, MemberRecord, Membership,
                MembershipConfig, MembershipOutput, Observation, SaveUrgency, SavedMembership,
                SenderId, TICK, TetherEvent, TetherOwner, View, WatchReport,
            };
        }
        pub mod replication {
            pub use crate::cluster::protocol::replication::{
                Condition, Content, Council, HandoverOutcome, MAX_KEY_BYTES, MAX_VALUE_BYTES,
                Replica, ReplicaConfig, ReplicaContext, ReplicaOutput, ReplicaState, Revisions,
                Time, Update, WriteOutcome, WriteRequest,
            };
            pub mod rows {
                pub use crate::cluster::protocol::replication::rows::{current, in_key_order};
            }
            pub mod storage {
                pub use crate::cluster::protocol::replication::storage::{
                    KeyRange, StorageRead, StorageWrite, Visit,
                };
            }
        }
        pub mod uid {
            pub use crate::cluster::protocol::uid::Uid;
        }
    }
    pub mod runtime {
        pub mod net {
            pub mod http_client {
                pub use crate::cluster::runtime::net::http_client::{HttpAnswer, HttpClient};
            }
            pub mod http_framing {
                pub use crate::cluster::runtime::net::http_framing::{FramingError, HttpReader};
            }
        }
    }
}

pub mod detect {
    pub use crate::detect::{
        Cause, CheckMode, Path, PeerMonitor, PolicyKind, RedialPace, Rule, Silence, Stall,
        StallTotal, Transition, Window,
    };
}

pub mod eventlog {
    pub mod name {
        pub use crate::eventlog::name::{
            ACK_RECEIVED, DECLARED_DEAD, LOG_DROPPED, NODE_START, NODE_STOP, OBSERVER_STALLED,
            PING_SENT,
        };
    }
}

pub mod node {
    pub use crate::node::{check, run};
    pub mod flags {
        pub use crate::node::flags::KVNODE;
    }
    pub mod security {
        pub use crate::node::security::token;
    }
    pub mod policy_flags {
        pub use crate::node::policy_flags::{
            FLAGS, MAX_INTERVAL_MS, MAX_TIMEOUT_MS, POLICY, read, settings,
        };
    }
}

pub mod os {
    pub mod clock {
        pub use crate::os::clock::{MS, Nanos, SECOND, Stamp, US, now, sleep_until, wall, wall_ms};
    }
    pub mod process {
        pub use crate::os::process::{
            announce_pid, cpu_time, die_with_parent, raise_descriptor_limit, signal, signal_group,
        };
    }
    pub mod sched {
        pub use crate::os::sched::{
            InForce, become_ordinary, enter_fifo_alone, keep_time, leave_realtime, policy_name,
        };
    }
    pub mod signal {
        pub use crate::os::signal::{SignalRequest, install, install_for_stop, wait};
    }
    pub mod socket {
        pub use crate::os::socket::{await_any, await_input, await_readable, drop_incoming};
    }
}

pub mod secure {
    pub mod tls {
        pub use crate::secure::tls::Trust;
    }
}

pub mod wire {
    pub mod client {
        pub use crate::wire::client::{Address, Client, connect};
    }
    pub mod framing {
        pub use crate::wire::framing::{Lines, MAX_LINE};
    }
    pub mod link {
        pub use crate::wire::link::{Caller, Link};
    }
    pub mod listener {
        pub use crate::wire::listener::{Listener, Service};
    }
    pub mod message {
        pub use crate::wire::message::{Message, WorkerPing, write_line};
    }
}
