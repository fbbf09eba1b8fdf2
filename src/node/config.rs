//! The flags that all roles share, checked and given their per-role defaults.

use super::hook::Hook;
use super::policy_flags::{self, MAX_INTERVAL_MS, MAX_TIMEOUT_MS};
use crate::base::cli::{Args, Result, usage};
use crate::detect::{Policy, Settings};
use crate::eventlog::{Identity, Level, Options, run_id};
use crate::os::clock;
use crate::os::sched::{CpuList, Realtime};
use std::path::PathBuf;
use std::time::Duration;

const MAX_NAME_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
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

const PRESETS: &[(&str, (u64, u64))] = &[
    ("aggressive", (1000, 5000)),
    ("default", (5000, 15_000)),
    ("conservative", (10_000, 30_000)),
];

const LEVELS: &[(&str, Level)] = &[
    ("debug", Level::Debug),
    ("info", Level::Info),
    ("warn", Level::Warn),
    ("error", Level::Error),
];

pub struct Config {
    pub role: Role,
    pub identity: Identity,
    pub settings: Settings,
    pub spin_us: u64,
    pub recover: bool,
    pub listen: Option<(String, u16)>,
    pub max_connections: usize,
    pub log_path: Option<PathBuf>,
    pub log: Options,
    pub hook: Option<Hook>,
    pub cpus: Option<CpuList>,
    pub class: Option<Realtime>,
}

impl Config {
    pub fn read(args: &Args) -> Result<Self> {
        let role = args.choice("role", ROLES)?;
        let pair = matches!(role, Role::Detector | Role::Monitored);
        let identity = identity(args, role)?;
        let (interval_ms, timeout_ms) = (identity.hb_interval_ms, identity.hb_timeout_ms);
        let millis = Duration::from_millis;
        // A member runs three detectors, and many members may share a machine: it wakes seldom,
        // and is exact by waking at the deadline.
        let member = role == Role::Member;
        let (check_ms, usual_spin_us) = if member { (100, 0) } else { (10, 300) };
        let mut settings = Settings::new(millis(interval_ms), millis(timeout_ms))
            .policy(policy_flags::read(args, interval_ms, timeout_ms)?)
            .check_interval(millis(
                args.optional_number("check_interval_ms", 1..=60_000)?.unwrap_or(check_ms),
            ))
            .pause_guard(args.optional("pause_guard")?.unwrap_or(!pair));
        let spin_us = args.optional_number("spin_us", 0..=100_000)?.unwrap_or(usual_spin_us);
        let chosen = args
            .has("check_mode")
            .then(|| args.choice("check_mode", &[("tick", false), ("deadline", true)]));
        if chosen.transpose()?.unwrap_or(member) {
            settings = settings.wake_at_deadline(Duration::from_micros(spin_us));
        }
        let host = args.get::<String>("bind")?.trim_matches(['[', ']']).to_owned();
        let listens = role != Role::Worker || args.has("port");
        let connections = if role == Role::Leader { 15_000 } else { 1024 };
        // Every worker, or member, can die in the same instant.
        let vital_places = match role {
            Role::Leader => max_workers(args)?,
            Role::Member => 8192,
            _ => 0,
        };
        Ok(Self {
            role,
            identity,
            settings,
            spin_us,
            recover: args.on("recover")? || !pair,
            listen: if listens { Some((host, args.number("port", 0..=u16::MAX)?)) } else { None },
            max_connections: args
                .optional_number("max_connections", 1..=1_000_000)?
                .unwrap_or(connections),
            log_path: args.optional("log_path")?,
            log: Options {
                level: args.choice("log_level", LEVELS)?,
                heartbeats: if pair { Level::Info } else { Level::Debug },
                vital_places: vital_places.max(256),
            },
            hook: Hook::read(args)?,
            cpus: args.optional("cpu")?,
            class: args.optional("sched")?,
        })
    }

    pub fn warning(&self) -> Option<String> {
        let Identity { hb_interval_ms, hb_timeout_ms, .. } = self.identity;
        let applies = self.role != Role::Monitored && self.settings.policy == Policy::fixed();
        (applies && hb_timeout_ms < 2 * hb_interval_ms).then(|| {
            format!(
                "--hb_timeout_ms {hb_timeout_ms} is under two intervals of {hb_interval_ms} ms, so \
                 one late heartbeat can declare a live peer dead"
            )
        })
    }
}

pub fn max_workers(args: &Args) -> Result<usize> {
    args.number("max_workers", 1..=10_000_000)
}

/// A name that goes on log lines.
pub fn name(flag: &str, text: &str) -> Result<String> {
    match text.len() {
        1..=MAX_NAME_BYTES => Ok(text.into()),
        _ => usage(format!("--{flag} must be 1 to {MAX_NAME_BYTES} bytes long")),
    }
}

fn identity(args: &Args, role: Role) -> Result<Identity> {
    let (interval, timeout) = match role {
        _ if args.has("preset") => args.choice("preset", PRESETS)?,
        Role::Detector | Role::Monitored => (100, 400),
        Role::Leader | Role::Worker => PRESETS[1].1,
        Role::Member => (200, 1000),
    };
    let hb_interval_ms =
        args.optional_number("hb_interval_ms", 1..=MAX_INTERVAL_MS)?.unwrap_or(interval);
    let hb_timeout_ms =
        args.optional_number("hb_timeout_ms", 1..=MAX_TIMEOUT_MS)?.unwrap_or(timeout);
    let node_id = match (args.text("id"), role) {
        (Some(id), _) => name("id", id)?,
        (None, Role::Detector) => "A".into(),
        (None, Role::Monitored) => "B".into(),
        (None, Role::Leader) => "leader".into(),
        (None, Role::Member) => String::new(),
        (None, Role::Worker) => {
            return usage("--id is required for a worker: the leader knows it by that");
        }
    };
    let given = [args.text("run_id").map(String::from), std::env::var("RUN_ID").ok()];
    let run_id = match given.into_iter().flatten().find(|id| !id.is_empty()) {
        Some(id) => name("run_id", &id)?,
        None => run_id((hb_interval_ms, hb_timeout_ms), clock::wall_ms()),
    };
    Ok(Identity { node_id, run_id, hb_interval_ms, hb_timeout_ms })
}
