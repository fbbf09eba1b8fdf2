use crate::run::flags;
use kvnode::internal::base::cli::{Args, Command, Context, Result, failed, flag, usage};
use kvnode::internal::base::text::print;
use kvnode::internal::wire::client::{Address, Client};
use kvnode::internal::wire::message::Message;
use serde_json::json;
use std::time::Duration;

pub static COMMAND: Command = Command {
    name: "fdlab kv",
    operands: "get KEY | set KEY VALUE",
    about: "Reads and writes a node's store. A missing key exits 1.",
    groups: &[(
        "Flags",
        &[
            flag("addr", "HOST:PORT", "127.0.0.1:8001", "The node"),
            flag("timeout_ms", "MS", "5000", "How long to wait for it"),
            flags::JSON,
        ],
    )],
    example: "fdlab kv set x 42 --addr 127.0.0.1:8001",
};

/// Sends one message to the node at `--addr`, and hands its answer to `take`.
pub fn ask<T>(
    args: &Args,
    request: &Message,
    take: impl FnOnce(Message) -> Result<T>,
) -> Result<T> {
    let address: Address = args.get("addr")?;
    let timeout = Duration::from_millis(args.number("timeout_ms", 1..=3_600_000)?);
    let mut client = Client::connect(&address, timeout)
        .context(format!("cannot reach {address} (is a node running? see --addr)"))?;
    take(client.call(request).context(&address)?)
}

pub fn run(args: &Args) -> Result<()> {
    let words: Vec<_> = args.operands.iter().map(String::as_str).collect();
    let request = match words[..] {
        ["get", key] => Message::Get { key: key.into() },
        ["set", key, value] => Message::Set { key: key.into(), value: value.into() },
        _ => return usage("expected 'get KEY' or 'set KEY VALUE'; see fdlab kv --help"),
    };
    let as_json = args.on("json")?;
    ask(args, &request, |answer| {
        if as_json {
            print(json!(answer));
        }
        match answer {
            Message::Got { value: Some(value), .. } if !as_json => print(value),
            Message::Got { value: Some(_), .. } | Message::Stored { ok: true, .. } => {}
            Message::Got { key, .. } => return failed(format!("no such key: {key}")),
            Message::Stored { error, .. } => {
                return failed(error.as_deref().unwrap_or("the node refused the value"));
            }
            other => return failed(format!("unexpected answer: {}", json!(other))),
        }
        Ok(())
    })
}
