//! The table of `kvnode`'s flags.

use kvnode_detector::detect::flags as policy_flags;
use kvnode_support::cli::{Command, Flag, flag, switch};

/// The node's command line.
pub static KVNODE: Command = Command {
    name: "kvnode",
    operands: "",
    about: "A node that detects failures by heartbeat. --role picks what it does.

\
            The experiment, which fdlab sweep runs for you:
  \
            detector   pings one peer and declares it dead when acks stop
  \
            monitored  answers pings; both serve GET and SET

\
            The same detector, for more than two:
  \
            leader     takes heartbeats from any number of workers
  \
            worker     sends heartbeats to a leader, and watches the leader
  \
            member     joins a gossip cluster with a replicated store, served over HTTP",
    groups: &[
        ("Node", NODE),
        ("Detection", DETECTION),
        ("Scheduling", SCHEDULING),
        ("Detector and monitored", PAIR),
        ("Policy", policy_flags::FLAGS),
        ("Acting on a verdict", &[ON_EVENT, ON_EVENT_FOR, ON_EVENT_TIMEOUT_MS]),
        ("Metrics", &[METRICS_PORT, METRICS_BIND]),
        ("Leader and worker", STAR),
        ("Leader and member", &[DATA_DIR]),
        ("Worker and member", &[TAG]),
        #[cfg(feature = "cluster")]
        ("Member", super::member::FLAGS),
        (SECURITY_HEADING, super::security::FLAGS),
    ],
    example: "kvnode --id B --port 8002 --role monitored --log_path b.jsonl\n  \
              kvnode --id A --port 8001 --role detector --peer_addr 127.0.0.1:8002 \\\n    --log_path a.jsonl",
};

pub(super) const SECURITY_HEADING: &str = "Security (SIGHUP reads the files again)";

pub(crate) const ROLE: Flag = flag("role", "ROLE", "", "One of the roles above (required)");
pub(crate) const ID: Flag = flag(
    "id",
    "ID",
    "",
    "This node's name [default: A, B, leader or a member's address; a worker needs one]",
);
pub(crate) const PORT: Flag = flag(
    "port",
    "PORT",
    "",
    "Port to listen on; 0 picks a free one (required, except for a worker)",
);
pub(crate) const BIND: Flag = flag("bind", "HOST", "127.0.0.1", "Address to listen on");
pub(crate) const MAX_CONNECTIONS: Flag =
    flag("max_connections", "N", "", "Connections served at once [default: 1024; leader 15000]");
pub(crate) const LOG_PATH: Flag =
    flag("log_path", "FILE", "", "JSONL log, appended to; SIGHUP reopens it [default: stdout]");
pub(crate) const LOG_LEVEL: Flag =
    flag("log_level", "LEVEL", "info", "debug, info, warn or error; verdicts are always logged");
pub(crate) const RUN_ID: Flag =
    flag("run_id", "ID", "", "Goes on every log line [default: $RUN_ID, else generated]");
pub(crate) const CONFIG: Flag =
    flag("config", "FILE", "", "A JSON object of these flags; the command line wins");
pub(crate) const FATAL_EXIT_CODE: Flag = flag(
    "fatal_exit_code",
    "N",
    "1",
    "The exit code when a restart would do harm, as on a copied data folder",
);

const NODE: &[Flag] =
    &[ROLE, ID, PORT, BIND, MAX_CONNECTIONS, LOG_PATH, LOG_LEVEL, RUN_ID, CONFIG, FATAL_EXIT_CODE];

pub(crate) const METRICS_PORT: Flag =
    flag("metrics_port", "PORT", "", "Serve /metrics for Prometheus here; 0 picks a free one");
pub(crate) const METRICS_BIND: Flag =
    flag("metrics_bind", "HOST", "", "Address for that port [default: --bind]");
pub(crate) const TAG: Flag = flag("tag", "NAME=VALUE", "", "What this node is; may be repeated");

pub(crate) const PEER_ADDR: Flag =
    flag("peer_addr", "HOST:PORT", "", "Whom to ping (required for a detector or a worker)");
pub(crate) const PEER_ID: Flag =
    flag("peer_id", "ID", "", "The peer's name in the log [default: B; for a worker, leader]");
pub(crate) const HB_INTERVAL_MS: Flag = flag(
    "hb_interval_ms",
    "MS",
    "",
    "Time between heartbeats [default: 100; member 200; or see --preset]",
);
pub(crate) const HB_TIMEOUT_MS: Flag = flag(
    "hb_timeout_ms",
    "MS",
    "",
    "Silence that means death [default: 400; member 1000; or see --preset]",
);
pub(crate) const CHECK_INTERVAL_MS: Flag = flag(
    "check_interval_ms",
    "MS",
    "",
    "Time between checks; the pause guard may shorten it [default: 10; member 100]",
);
pub(crate) const CHECK_MODE: Flag = flag(
    "check_mode",
    "MODE",
    "",
    "tick; deadline, to also wake at the deadline; or race, to also ping, answer and check on several threads [default: tick; member deadline]",
);
pub(crate) const SPIN_US: Flag = flag(
    "spin_us",
    "US",
    "",
    "Spin this long before a deadline, unless in tick mode [default: 300; member 0; race 3000]",
);
pub(crate) const RECOVER: Flag = switch(
    "recover",
    "Try fresh connections while an ack is overdue, and take a death back when acks return",
);
pub(crate) const CRASH_EVIDENCE: Flag = switch(
    "crash_evidence",
    "Declare at once when a peer's connection closes and no new one is made [default: on for a member, else off]",
);
pub(crate) const PAUSE_GUARD: Flag = switch(
    "pause_guard",
    "Forgive the peer this node's own stalls [default: off for a detector, else on]",
);
pub(crate) const ON_EVENT: Flag = flag(
    "on_event",
    "COMMAND",
    "",
    "Shell command to run on death and recovery; see $KVNODE_EVENT",
);
pub(crate) const ON_EVENT_FOR: Flag = flag(
    "on_event_for",
    "LIST",
    "",
    "Further events to run it for, by their names in the log, or all",
);
pub(crate) const ON_EVENT_TIMEOUT_MS: Flag = flag(
    "on_event_timeout_ms",
    "MS",
    "600000",
    "Kill that command after this long; it is warned of after 10 s",
);

const DETECTION: &[Flag] = &[
    PEER_ADDR,
    PEER_ID,
    HB_INTERVAL_MS,
    HB_TIMEOUT_MS,
    CHECK_INTERVAL_MS,
    CHECK_MODE,
    SPIN_US,
    RECOVER,
    CRASH_EVIDENCE,
    PAUSE_GUARD,
];

pub(crate) const SCHED: Flag =
    flag("sched", "CLASS:N", "", "fifo:N or rr:N, the real-time class of the timing threads");
pub(crate) const CPU: Flag = flag("cpu", "LIST", "", "Run only on these CPUs, like 0 or 0,2-3");
pub(crate) const MLOCK: Flag = switch("mlock", "Lock memory, so that it is never paged out");

const SCHEDULING: &[Flag] = &[SCHED, CPU, MLOCK];

pub(crate) const MAX_STORE_MB: Flag =
    flag("max_store_mb", "MIB", "256", "Size of the in-memory map, past which a set is refused");
pub(crate) const LOG_KV: Flag = flag("log_kv", "BOOL", "true", "Log kv_get, kv_set and kv_resp");

const PAIR: &[Flag] = &[MAX_STORE_MB, LOG_KV];

pub(crate) const PRESET: Flag = flag(
    "preset",
    "NAME",
    "",
    "Interval and timeout: aggressive 1/5 s, default 5/15 s, conservative 10/30 s",
);
pub(crate) const MAX_WORKERS: Flag =
    flag("max_workers", "N", "100000", "Workers in a leader's table");
pub(crate) const CRASH_GRACE_MS: Flag = flag(
    "crash_grace_ms",
    "MS",
    "",
    "With --crash_evidence, how long a leader waits for a worker to reconnect [default: 250]",
);

const STAR: &[Flag] = &[PRESET, MAX_WORKERS, CRASH_GRACE_MS];

pub(crate) const DATA_DIR: Flag = flag(
    "data_dir",
    "DIR",
    "",
    "Folder for a member's data (required), or a leader's table [default with --on_event: leader-PORT.kvnode]",
);
