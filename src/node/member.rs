//! The member role's flags, and its start.

use super::RUNNING_STOP_LIMIT_S;
use super::config::{Config, ListenAddress};
use super::flags::{DATA_DIR, ID};
use super::roles::{MetricsSource, Parts, RunningRole, Start};
use super::security;
use kvnode_cluster::{MemberConfig, QUIET_TIMING, RunningMember, USUAL_TIMING};
use kvnode_detector::eventlog::{Event, name};
use kvnode_protocol::membership::MAX_CANDIDATES;
use kvnode_support::cli::{Args, Context, Exit, Flag, Result, failed, flag, switch, usage};
use kvnode_support::os::signal;
use kvnode_values::millis::ms;
use kvnode_values::tags::Tags;
use kvnode_values::timing::{MAX_INTERVAL_MS, Timing};
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub(crate) const PEERS: Flag =
    flag("peers", "LIST", "", "Members to join through, as HOST:PORT,...; none founds a cluster");
pub(crate) const CLUSTER_NAME: Flag = flag(
    "cluster_name",
    "NAME",
    "",
    "Have nothing to do with a node that gives another [default: none]",
);
pub(crate) const BOOTSTRAP_EXPECT: Flag =
    flag("bootstrap_expect", "N", "1", "Found no cluster with fewer nodes, this one included");
pub(crate) const ADVERTISE: Flag =
    flag("advertise", "HOST:PORT", "", "Where others reach this node [default: --bind and --port]");
pub(crate) const PROFILE: Flag = flag(
    "profile",
    "NAME",
    "default",
    "default; quiet: little traffic, and survives a 4 s pause; or lazy: no watchers",
);
pub(crate) const GOSSIP_INTERVAL_MS: Flag = flag(
    "gossip_interval_ms",
    "MS",
    "",
    "Time between rounds of gossip and of sync [default: 1000]",
);
pub(crate) const FANOUT: Flag = flag("fanout", "N", "2", "Peers called in each round");
pub(crate) const SUSPECT_BEATS: Flag = flag(
    "suspect_beats",
    "N",
    "5",
    "Rounds of a stalled counter until suspected; grows with log N",
);
pub(crate) const DEAD_BEATS: Flag = flag("dead_beats", "N", "10", "The same, until dead");
pub(crate) const READ_ONLY: Flag =
    switch("read_only", "Refuse clients' writes, and still replicate");
pub(crate) const EPHEMERAL: Flag =
    switch("ephemeral", "Retire itself when it stops, once a peer has its writes");
pub(crate) const BOOTSTRAP_MAX_AGE_MS: Flag = flag(
    "bootstrap_max_age_ms",
    "MS",
    "",
    "In the first sync, skip values older than this [default: none]",
);
pub(crate) const TOMBSTONE_GRACE_MS: Flag =
    flag("tombstone_grace_ms", "MS", "60000", "Keep a delete this long after every member has it");

pub(crate) const FLAGS: &[Flag] = &[
    PEERS,
    CLUSTER_NAME,
    BOOTSTRAP_EXPECT,
    ADVERTISE,
    PROFILE,
    GOSSIP_INTERVAL_MS,
    FANOUT,
    SUSPECT_BEATS,
    DEAD_BEATS,
    READ_ONLY,
    EPHEMERAL,
    BOOTSTRAP_MAX_AGE_MS,
    TOMBSTONE_GRACE_MS,
];

/// A set of defaults, as in `--profile`.
#[derive(Clone, Copy, PartialEq)]
enum Profile {
    Default,
    Quiet,
    Lazy,
}

const PROFILES: &[(&str, Profile)] =
    &[("default", Profile::Default), ("quiet", Profile::Quiet), ("lazy", Profile::Lazy)];

/// The watchers' heartbeat, unless flags say otherwise.
pub(crate) fn usual_timing(args: &Args) -> Result<Timing> {
    let is_quiet = args.choice(PROFILE, PROFILES)? == Profile::Quiet;
    Ok(if is_quiet { QUIET_TIMING } else { USUAL_TIMING })
}

fn read(args: &Args, node: &Config) -> Result<MemberConfig> {
    let usual = MemberConfig::new(args.get::<PathBuf>(DATA_DIR)?, "");
    let mut config = match args.choice(PROFILE, PROFILES)? {
        Profile::Default => usual.heartbeat(node.settings),
        Profile::Quiet => usual.quiet().heartbeat(node.settings),
        Profile::Lazy => usual.lazy(),
    };
    if let Some(every) = args.optional_number(GOSSIP_INTERVAL_MS, ms(10)..=MAX_INTERVAL_MS)? {
        config = config.gossip_interval(every.duration());
    }
    config.id = args.optional(ID)?;
    config.cluster_name = args.optional(CLUSTER_NAME)?;
    config.advertise = args.optional(ADVERTISE)?;
    config.peers = args.items(PEERS).map(Into::into).collect();
    config.tags = node.tags.clone();
    config.bootstrap_expect = args.number(BOOTSTRAP_EXPECT, 1..=MAX_CANDIDATES)?;
    config.credentials = security::read(args)?;
    config.read_only = args.on(READ_ONLY)?;
    config.ephemeral = args.on(EPHEMERAL)?;
    config.max_clients = node.max_connections;
    config.fanout = args.number(FANOUT, 1..=64)?;
    config.suspect_beats = args.number(SUSPECT_BEATS, 2..=10_000)?;
    config.dead_beats = args.number(DEAD_BEATS, 2..=10_000)?;
    if config.dead_beats < config.suspect_beats {
        return usage(format!("{DEAD_BEATS} must be at least {SUSPECT_BEATS}"));
    }
    // A write's time is in whole milliseconds.
    let max_age_ms = args.optional_number(BOOTSTRAP_MAX_AGE_MS, 1.0..=u64::MAX as f64)?;
    config.replication.bootstrap_max_age_ms = max_age_ms.map(|ms| ms as u64);
    config.replication.tombstone_grace =
        args.number(TOMBSTONE_GRACE_MS, ms(0)..=ms(31_536_000_000))?.nanos();
    Ok(config)
}

/// The id that it will have if it listens on `bound`.
pub(crate) fn id(args: &Args, node: &Config, bound: SocketAddr) -> Result<String> {
    read(args, node)?.membership(bound).map(|settings| settings.id).or_else(usage)
}

pub(crate) fn prepare(args: &Args, node: &Config) -> Result<Start> {
    let config = read(args, node)?;
    // Tried before the port is opened, so that an unsafe address is never listened on.
    let planned = node.listen.as_ref().and_then(ListenAddress::planned);
    if let Some(bound) = planned {
        let address = config.membership(bound).or_else(usage)?.address;
        config
            .security_at(bound, &address)
            .load(Some(address.host()))
            .map_err(security::refusal)?;
    }
    let fatal_exit_code = node.fatal_exit_code;
    Ok(Box::new(move |Parts { socket, log, sinks, .. }| {
        let socket = socket.ok_or("it is required").context("--port")?;
        let running =
            match RunningMember::start(config, socket, sinks, log.is_debug(), signal::request_stop)
            {
                Err(copy) if copy.kind() == io::ErrorKind::AddrInUse => {
                    return Err(Exit::FailedWith(fatal_exit_code, copy.to_string()));
                }
                started => started.context("cannot start")?,
            };
        Ok(Box::new(MemberRole { running, fatal_exit_code }))
    }))
}

/// A running member.
struct MemberRole {
    running: RunningMember,
    fatal_exit_code: u8,
}

impl RunningRole for MemberRole {
    fn metrics(&self) -> MetricsSource {
        Box::new(self.running.metrics())
    }

    fn change_tags(&self, tags: Tags) -> Result<()> {
        self.running.configure_tags(tags).context("cannot set the tags")
    }

    fn reload_credentials(&self) -> io::Result<bool> {
        self.running.reload()
    }

    /// A member stops itself with a failure only when it meets a copy of itself.
    fn stop(mut self: Box<Self>) -> Result<Event> {
        let failure = self.running.failure();
        let left = self.running.leave(|| signal::limit_stop(RUNNING_STOP_LIMIT_S));
        drop(self.running);
        match failure {
            Some(why) => Err(Exit::FailedWith(self.fatal_exit_code, why)),
            None => left.map(|()| Event::now(name::NODE_STOP)).or_else(failed),
        }
    }
}
