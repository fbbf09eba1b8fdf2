//! A connection to the node that `--addr` names.

use super::flags::timeout;
use kvnode_detector::wire::client::Client;
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::message::Message;
use kvnode_support::cli::{Args, Context, Flag, Result};
use kvnode_values::address::Address;

fn connect(args: &Args, addr: Flag, caller: &Caller) -> Result<Client> {
    let address: Address = args.get(addr)?;
    Client::connect_as(caller, &address, timeout(args)?)
        .context(format!("cannot reach {address} (is a node running? see --addr)"))
}

/// Sends one message to the node that the flag `addr` names, and hands `take` the answer, which
/// borrows from the connection.
pub(super) fn ask<T>(
    args: &Args,
    addr: Flag,
    caller: &Caller,
    request: &Message,
    take: impl FnOnce(Message) -> Result<T>,
) -> Result<T> {
    let address = args.text(addr).unwrap_or_default();
    let failure = match request {
        Message::Set { .. } => format!("outcome unknown: {address} did not answer"),
        _ => address.to_string(),
    };
    take(connect(args, addr, caller)?.call(request).context(failure)?)
}

/// Only a member's ack says who is answering. Another implementation's A may not ack at all.
#[cfg(feature = "cluster")]
pub(super) fn is_member(args: &Args, addr: Flag) -> Result<bool> {
    let ping = Message::Ping { seq: None, ts_ms: None, identify: false };
    Ok(matches!(
        connect(args, addr, &Caller::default())?.call(&ping),
        Ok(Message::Ack { node: Some(_), .. })
    ))
}
