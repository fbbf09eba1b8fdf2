//! The flags that all roles share, checked and given their per-role defaults.

use super::flags;
use kvnode_detector::detect::{CheckMode, Policy, Settings, flags as policy_flags};
use kvnode_detector::eventlog::{Identity, Options};
use kvnode_support::cli::{Args, Flag, Result, usage};
use kvnode_support::os::clock;
use kvnode_support::os::sched::{CpuList, Realtime};
use kvnode_values::level::Level;
use kvnode_values::millis::ms;
use kvnode_values::tags::Tags;
use kvnode_values::timing::{INTERVALS_MS, MIN_INTERVAL_MS, TIMEOUTS_MS, Timing};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

const MAX_NAME_BYTES: usize = 256;

/// What a node does, as in `--role`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Detector,
    Monitored,
    Leader,
    Worker,
    Member,
}

const ROLES: &[(&str, Role)] = &[
    ("detector", Role::Detector),
    ("monitored", Role::Monitored),
    ("leader", Role::Leader),
    ("worker", Role::Worker),
    ("member", Role::Member),
];

impl Role {
    pub(crate) fn name(self) -> &'static str {
        ROLES.iter().find(|(_, role)| *role == self).map_or("", |(name, _)| name)
    }
}

/// A leader's and a worker's timing, unless flags say otherwise.
const STAR_TIMING: Timing = Timing::whole(5000, 15_000);

const PRESETS: &[(&str, Timing)] = &[
    ("aggressive", Timing::whole(1000, 5000)),
    ("default", STAR_TIMING),
    ("conservative", Timing::whole(10_000, 30_000)),
];

const LEVELS: &[(&str, Level)] = &[
    ("debug", Level::Debug),
    ("info", Level::Info),
    ("warn", Level::Warn),
    ("error", Level::Error),
];

/// A host and a port, as in `--bind` and `--port`.
pub(crate) struct ListenAddress {
    pub host: String,
    /// 0 picks a free one.
    pub port: u16,
}

impl ListenAddress {
    /// Where it will be, to check that before the port is opened.
    pub(crate) fn planned(&self) -> Option<SocketAddr> {
        (self.host.as_str(), self.port.max(1)).to_socket_addrs().ok()?.next()
    }
}

/// The flags that every role reads, checked and with that role's defaults filled in.
pub(crate) struct Config {
    pub role: Role,
    pub identity: Identity,
    pub settings: Settings,
    pub spin_us: u64,
    pub recover: bool,
    pub listen: Option<ListenAddress>,
    pub max_connections: usize,
    pub data_dir: Option<PathBuf>,
    pub log_path: Option<PathBuf>,
    pub log: Options,
    pub metrics: Option<ListenAddress>,
    pub tags: Tags,
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    pub fatal_exit_code: u8,
    pub cpus: Option<CpuList>,
    pub class: Option<Realtime>,
}

impl Config {
    pub(crate) fn read(args: &Args) -> Result<Self> {
        let role = args.choice(flags::ROLE, ROLES)?;
        let pair = matches!(role, Role::Detector | Role::Monitored);
        let identity = identity(args, role)?;
        let Timing { interval_ms, timeout_ms } = identity.timing;
        // A member runs three detectors, and many members may share a machine: it wakes seldom,
        // and is exact by waking at the deadline.
        let member = role == Role::Member;
        let usual_check_ms = if member { 100 } else { 10 };
        let policy = policy_flags::read(args, identity.timing)?;
        let check_ms =
            args.optional_number(flags::CHECK_INTERVAL_MS, MIN_INTERVAL_MS..=ms(60_000))?;
        let settings = Settings::new(interval_ms.duration(), timeout_ms.duration())
            .policy(policy)
            .check_interval(check_ms.unwrap_or(ms(usual_check_ms)).duration())
            .pause_guard(args.optional(flags::PAUSE_GUARD)?.unwrap_or(!pair))
            .crash_evidence(args.optional(flags::CRASH_EVIDENCE)?.unwrap_or(member));
        let check_mode = if args.has(flags::CHECK_MODE) {
            args.choice(flags::CHECK_MODE, &CheckMode::ALL.map(|mode| (mode.name(), mode)))?
        } else if member {
            CheckMode::Deadline
        } else {
            CheckMode::Tick
        };
        let usual_spin_us = match check_mode {
            CheckMode::Race => 3000,
            _ if member => 0,
            _ => 300,
        };
        let spin_us = args.optional_number(flags::SPIN_US, 0..=100_000)?.unwrap_or(usual_spin_us);
        let spin = Duration::from_micros(spin_us);
        let settings = match check_mode {
            CheckMode::Tick => settings,
            CheckMode::Deadline => settings.wake_at_deadline(spin),
            CheckMode::Race => settings.race_at_deadline(spin),
        };
        let host_in = |flag| Ok(args.get::<String>(flag)?.trim_matches(['[', ']']).to_owned());
        let host = host_in(flags::BIND)?;
        let metrics_host =
            host_in(if args.has(flags::METRICS_BIND) { flags::METRICS_BIND } else { flags::BIND })?;
        let metrics_port = args.optional_number(flags::METRICS_PORT, 0..=u16::MAX)?;
        let metrics = metrics_port.map(|port| ListenAddress { host: metrics_host, port });
        let listens = role != Role::Worker || args.has(flags::PORT);
        let connections = if role == Role::Leader { 15_000 } else { 1024 };
        // Every worker, or member, can die in the same instant.
        let vital_slots = match role {
            Role::Leader => max_workers(args)?,
            Role::Member => 8192,
            _ => 0,
        };
        Ok(Self {
            role,
            identity,
            settings,
            spin_us,
            recover: args.on(flags::RECOVER)? || !pair,
            listen: if listens {
                Some(ListenAddress { host, port: args.number(flags::PORT, 0..=u16::MAX)? })
            } else {
                None
            },
            max_connections: args
                .optional_number(flags::MAX_CONNECTIONS, 1..=1_000_000)?
                .unwrap_or(connections),
            data_dir: data_dir(args, role)?,
            log_path: args.optional(flags::LOG_PATH)?,
            log: Options {
                level: args.choice(flags::LOG_LEVEL, LEVELS)?,
                heartbeats: if pair { Level::Info } else { Level::Debug },
                vital_slots: vital_slots.max(256),
                delivery: settings.delivery(),
            },
            metrics,
            tags: tags(args)?,
            fatal_exit_code: args.number(flags::FATAL_EXIT_CODE, 1..=125)?,
            cpus: args.optional(flags::CPU)?,
            class: args.optional(flags::SCHED)?,
        })
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let is_list = |value: &str| value.split(',').skip(1).any(|part| part.contains('='));
        let lists =
            self.tags.iter().filter(move |(_, value)| is_list(value)).map(|(name, value)| {
                format!(
                    "the tag {name} has the one value '{value}'; repeat {} for each tag",
                    flags::TAG
                )
            });
        lists.chain(self.timeout_warning())
    }

    fn timeout_warning(&self) -> Option<String> {
        let Timing { interval_ms, timeout_ms } = self.identity.timing;
        let applies = self.role != Role::Monitored && self.settings.policy == Policy::fixed();
        (applies && timeout_ms < interval_ms * 2).then(|| {
            format!(
                "--hb_timeout_ms {timeout_ms} is under two intervals of {interval_ms} ms, so \
                 one late heartbeat can declare a live peer dead"
            )
        })
    }
}

/// A leader that runs commands has one unasked, or it would lose the deaths around its restart.
fn data_dir(args: &Args, role: Role) -> Result<Option<PathBuf>> {
    match args.text(flags::DATA_DIR) {
        _ if !matches!(role, Role::Leader | Role::Member) => Ok(None),
        Some("") => usage(format!("{} must name a folder", flags::DATA_DIR)),
        None if role == Role::Leader && args.has(flags::ON_EVENT) => {
            Ok(Some(format!("leader-{}.kvnode", args.number(flags::PORT, 0..=u16::MAX)?).into()))
        }
        _ => args.optional(flags::DATA_DIR),
    }
}

fn tags(args: &Args) -> Result<Tags> {
    Tags::from_words(args.all(flags::TAG))
        .or_else(|error| usage(format!("{}: {error}", flags::TAG)))
}

pub(crate) fn max_workers(args: &Args) -> Result<usize> {
    args.number(flags::MAX_WORKERS, 1..=10_000_000)
}

/// A name that goes on log lines.
pub(crate) fn name(flag: Flag, text: &str) -> Result<String> {
    match text.len() {
        1..=MAX_NAME_BYTES => Ok(text.into()),
        _ => usage(format!("{flag} must be 1 to {MAX_NAME_BYTES} bytes long")),
    }
}

fn identity(args: &Args, role: Role) -> Result<Identity> {
    let usual = match role {
        _ if args.has(flags::PRESET) => args.choice(flags::PRESET, PRESETS)?,
        Role::Detector | Role::Monitored => Timing::whole(100, 400),
        Role::Leader | Role::Worker => STAR_TIMING,
        #[cfg(feature = "cluster")]
        Role::Member => super::member::usual_timing(args)?,
        // The role is refused later, with the reason.
        #[cfg(not(feature = "cluster"))]
        Role::Member => STAR_TIMING,
    };
    let interval_ms = args.optional_number(flags::HB_INTERVAL_MS, INTERVALS_MS)?;
    let timeout_ms = args.optional_number(flags::HB_TIMEOUT_MS, TIMEOUTS_MS)?;
    let timing = Timing {
        interval_ms: interval_ms.unwrap_or(usual.interval_ms),
        timeout_ms: timeout_ms.unwrap_or(usual.timeout_ms),
    };
    let node_id = match (args.text(flags::ID), role) {
        (Some(id), _) => name(flags::ID, id)?,
        (None, Role::Detector) => "A".into(),
        (None, Role::Monitored) => "B".into(),
        (None, Role::Leader) => "leader".into(),
        (None, Role::Member) => String::new(),
        (None, Role::Worker) => {
            return usage("--id is required for a worker: the leader knows it by that");
        }
    };
    let given = [args.text(flags::RUN_ID).map(String::from), std::env::var("RUN_ID").ok()];
    let run_id = match given.into_iter().flatten().find(|id| !id.is_empty()) {
        Some(id) => name(flags::RUN_ID, &id)?,
        None => timing.run_id(clock::wall_ms()),
    };
    Ok(Identity { node_id, run_id, timing })
}
