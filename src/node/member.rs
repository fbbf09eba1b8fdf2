//! The member role's flags, and its start.

use super::config::Config;
use super::roles::{Parts, Start};
use crate::base::cli::{Args, Context, Flag, Result, failed, flag, switch, usage};
use crate::cluster::{MemberConfig, RunningMember};
use crate::eventlog::{Event, name};
use crate::os::clock::MS;
use crate::os::signal;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

pub const FLAGS: &[Flag] = &[
    flag("data_dir", "DIR", "", "Folder for identity and data (required)"),
    flag("peers", "LIST", "", "Members to join through, as HOST:PORT,...; none founds a cluster"),
    flag("advertise", "HOST:PORT", "", "Where others reach this node [default: --bind and --port]"),
    flag("profile", "NAME", "default", "default, or lazy: minutes between rounds, and no watchers"),
    flag(
        "gossip_interval_ms",
        "MS",
        "",
        "Time between rounds of gossip and of sync [default: 1000]",
    ),
    flag("fanout", "N", "2", "Peers called in each round"),
    flag(
        "suspect_beats",
        "N",
        "5",
        "Rounds of a stalled counter until suspected; grows with log N",
    ),
    flag("dead_beats", "N", "10", "The same, until dead"),
    flag(
        "cluster_token_file",
        "FILE",
        "",
        "The secret that peers share [default: $KVNODE_CLUSTER_TOKEN]",
    ),
    flag(
        "client_token_file",
        "FILE",
        "",
        "The secret for HTTP clients [default: $KVNODE_CLIENT_TOKEN]",
    ),
    switch("insecure", "Listen beyond loopback without both tokens"),
    switch("read_only", "Refuse clients' writes, and still replicate"),
    flag(
        "bootstrap_max_age_ms",
        "MS",
        "",
        "In the first sync, skip values older than this [default: none]",
    ),
    flag("tombstone_grace_ms", "MS", "60000", "Keep a delete this long after every member has it"),
];

/// From the file that the flag names, else from the environment.
pub fn token(args: &Args, flag: &'static str, variable: &str) -> Result<Option<String>> {
    let Some(path) = args.text(flag) else {
        return Ok(std::env::var(variable)
            .ok()
            .map(|token| token.trim().to_owned())
            .filter(|token| !token.is_empty()));
    };
    let mut found = Vec::new();
    let keep = |line: &str| {
        found.push(line.to_owned());
        Ok(())
    };
    let skipped = crate::base::lines::read(path.as_ref(), keep)
        .context(format!("--{flag}: cannot read {path}"))?;
    match &found[..] {
        [token] if skipped.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Ok(Some(token.clone()))
        }
        _ => {
            failed(format!("--{flag}: {path} must hold one line of printable ASCII without spaces"))
        }
    }
}

fn read(args: &Args, node: &Config) -> Result<MemberConfig> {
    let lazy = args.choice("profile", &[("default", false), ("lazy", true)])?;
    let mut config =
        MemberConfig::new(args.get::<PathBuf>("data_dir")?, "").heartbeat(node.settings);
    config = if lazy { config.lazy() } else { config };
    if let Some(ms) = args.optional_number("gossip_interval_ms", 10..=3_600_000)? {
        config = config.gossip_interval(Duration::from_millis(ms));
    }
    config.id = args.optional("id")?;
    config.advertise = args.optional("advertise")?;
    config.peers = args
        .all("peers")
        .flat_map(|list| list.split(','))
        .map(str::trim)
        .filter(|peer| !peer.is_empty())
        .map(Into::into)
        .collect();
    config.cluster_token = token(args, "cluster_token_file", "KVNODE_CLUSTER_TOKEN")?;
    config.client_token = token(args, "client_token_file", "KVNODE_CLIENT_TOKEN")?;
    config.insecure = args.on("insecure")?;
    config.read_only = args.on("read_only")?;
    config.max_clients = node.max_connections;
    config.fanout = args.number("fanout", 1..=64)?;
    config.suspect_beats = args.number("suspect_beats", 2..=10_000)?;
    config.dead_beats = args.number("dead_beats", 2..=10_000)?;
    if config.dead_beats < config.suspect_beats {
        return usage("--dead_beats must be at least --suspect_beats");
    }
    config.replication.bootstrap_max_age_ms =
        args.optional_number("bootstrap_max_age_ms", 1..=u64::MAX)?;
    config.replication.tombstone_grace =
        args.number("tombstone_grace_ms", 0..=31_536_000_000)? * MS;
    Ok(config)
}

/// The id that it will have if it listens on `bound`.
pub fn id(args: &Args, node: &Config, bound: SocketAddr) -> Result<String> {
    read(args, node)?.membership(bound).map(|settings| settings.id).or_else(usage)
}

pub fn prepare(args: &Args, node: &Config) -> Result<Start> {
    let config = read(args, node)?;
    // Tried before the port is opened, so that an unsafe address is never listened on.
    let planned = node.listen.as_ref().and_then(|listen| {
        (listen.host.as_str(), listen.port.max(1)).to_socket_addrs().ok()?.next()
    });
    planned.map(|address| config.membership(address)).transpose().or_else(usage)?;
    Ok(Box::new(move |Parts { socket, log, sinks }| {
        let socket = socket.ok_or("it is required").context("--port")?;
        let running =
            RunningMember::start(config, socket, sinks, log.is_debug(), signal::request_stop)
                .context("cannot start")?;
        Ok(Box::new(move || {
            let failure = running.failure();
            drop(running);
            failure.map_or(Ok(Event::now(name::NODE_STOP)), failed)
        }))
    }))
}
