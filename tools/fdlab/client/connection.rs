//! A connection to the node that `--addr` names.

use kvnode::internal::base::cli::{Args, Context, Result};
use kvnode::internal::wire::client::{Address, Client};
use kvnode::internal::wire::message::Message;
use std::time::Duration;

pub fn connect(args: &Args) -> Result<Client> {
    let address: Address = args.get("addr")?;
    let timeout = Duration::from_millis(args.number("timeout_ms", 1..=3_600_000)?);
    Client::connect(&address, timeout)
        .context(format!("cannot reach {address} (is a node running? see --addr)"))
}

/// Sends one message to the node at `--addr`, and hands its answer to `take`.
pub fn ask<T>(
    args: &Args,
    request: &Message,
    take: impl FnOnce(Message) -> Result<T>,
) -> Result<T> {
    take(connect(args)?.call(request).context(args.text("addr").unwrap_or_default())?)
}

/// Only a member's ack says who is answering. Another implementation's A may not ack at all.
#[cfg(feature = "cluster")]
pub fn is_member(args: &Args) -> Result<bool> {
    let ping = Message::Ping { seq: None, ts_ms: None };
    Ok(matches!(connect(args)?.call(&ping), Ok(Message::Ack { node: Some(_), .. })))
}
