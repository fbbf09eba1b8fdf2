//! The flags that say how to reach a node, and those of `fdlab kv`.

#[cfg(feature = "cluster")]
use super::member_client::MemberEndpoint;
use kvnode_detector::secure::flags as token_flags;
use kvnode_detector::secure::tls::Trust;
use kvnode_detector::wire::client;
use kvnode_support::cli::{Args, Context, Flag, Result, flag, switch};
use kvnode_values::millis::Millis;
use kvnode_values::timing::INTERVALS_MS;
use std::time::Duration;

pub(super) const MEMBER_ADDR: Flag = flag("addr", "HOST:PORT", "127.0.0.1:7001", "Any member");
const PAIR_ADDR: Flag = flag("addr", "HOST:PORT", "127.0.0.1:8001", "");
pub(super) const KV_ADDR: Flag = flag(
    "addr",
    "HOST:PORT",
    "",
    "The node [default: 127.0.0.1:8001 if a node listens there, else a member at 127.0.0.1:7001]",
);
pub(super) const TIMEOUT_MS: Flag = flag("timeout_ms", "MS", "10000", "How long to wait for it");
pub(super) const TOKEN_FILE: Flag =
    flag("token_file", "FILE", "", "The client token [default: $KVNODE_CLIENT_TOKEN]");
pub(super) const LEASE: Flag = flag(
    "lease",
    "NODE_KEY",
    "",
    "With set: give the key this leaseholder; 0 is the member called",
);
pub(super) const TLS_CA_FILE: Flag = flag(
    "tls_ca_file",
    "FILE",
    "",
    "Call over TLS, trusting these authorities [default: $KVNODE_TLS_CA_FILE]",
);
pub(super) const PREFIX: Flag =
    switch("prefix", "With delete: delete every key that starts with KEY");
pub(super) const FORCE: Flag =
    switch("force", "Go by a member that may be behind, or import a file that is cut short");
pub(super) const REPLACE: Flag =
    switch("replace", "With import: also remove the keys that the backup lacks");

pub(super) fn timeout(args: &Args) -> Result<Duration> {
    args.number(TIMEOUT_MS, INTERVALS_MS).map(Millis::duration)
}

pub(super) fn token(args: &Args) -> Result<Option<String>> {
    token_flags::token(args, TOKEN_FILE, "KVNODE_CLIENT_TOKEN")
}

pub(super) fn trust(args: &Args) -> Result<Option<Trust>> {
    let from_environment = std::env::var("KVNODE_TLS_CA_FILE").ok().filter(|path| !path.is_empty());
    let ca_file = args.optional(TLS_CA_FILE)?.or(from_environment);
    ca_file.map(|path| Trust::load(path.as_ref())).transpose().context(TLS_CA_FILE)
}

/// The member that the flag `addr` names.
#[cfg(feature = "cluster")]
pub(super) fn member_endpoint(args: &Args, addr: Flag) -> Result<MemberEndpoint> {
    let (address, timeout) = (args.get(addr)?, timeout(args)?);
    Ok(MemberEndpoint { address, token: token(args)?, timeout, trust: trust(args)? })
}

/// `KV_ADDR`, with the default that applies now.
pub(super) fn kv_addr(args: &Args) -> Flag {
    let listens = |address| client::connect_to(&address, Duration::from_secs(1)).is_ok();
    if args.has(KV_ADDR) || args.get(PAIR_ADDR).is_ok_and(listens) {
        PAIR_ADDR
    } else {
        MEMBER_ADDR
    }
}
