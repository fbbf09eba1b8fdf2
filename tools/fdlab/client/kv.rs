//! `fdlab kv`.

use super::connection::ask;
use super::flags::{FORCE, KV_ADDR, LEASE, PREFIX, REPLACE, TIMEOUT_MS, TLS_CA_FILE, TOKEN_FILE};
use crate::render::output::JSON;
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::message::Message;
use kvnode_support::cli::{Args, Command, Result, failed, usage};
use kvnode_support::terminal::print;
use serde_json::json;

pub(crate) static COMMAND: Command = Command {
    name: "fdlab kv",
    operands: "VERB ...",
    about: "Reads and writes a node's store. A missing key exits 1.\n  \
            get KEY, set KEY VALUE   on any node with a store; a member's values are JSON\n\
            On a member only:\n  \
            delete KEY\n  \
            list [PREFIX]\n  \
            watch [PREFIX]           goes on through restarts of the member\n  \
            export [PREFIX]          JSONL, to stdout; it fails unless it is complete\n  \
            import FILE [PREFIX]     the same JSONL, or - for stdin; nothing is written if a line is bad.\n  \
            \x20                        PREFIX is what --replace replaces, if the file does not say",
    groups: &[(
        "Flags",
        &[KV_ADDR, TIMEOUT_MS, TOKEN_FILE, TLS_CA_FILE, LEASE, PREFIX, REPLACE, FORCE, JSON],
    )],
    example: "fdlab kv set x 42 --addr 127.0.0.1:8001",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let words: Vec<_> = args.operands.iter().map(String::as_str).collect();
    args.on(PREFIX).or_else(|_| usage(format!("write it as: delete {PREFIX} KEY")))?;
    let known = matches!(
        words[..],
        ["get" | "delete" | "import", _]
            | ["set" | "import", _, _]
            | ["list" | "watch" | "export"]
            | ["list" | "watch" | "export", _]
    );
    if !known {
        return usage(
            "expected get KEY, set KEY VALUE, delete KEY, list, watch, export or import FILE; see fdlab kv --help",
        );
    } else if words[0] == "import" && words.len() == 3 && !args.on(REPLACE)? {
        return usage(format!("a prefix after the file has no effect without {REPLACE}"));
    }
    let reads = matches!(words[0], "get" | "list" | "export" | "import") || args.has(PREFIX);
    let uses = [(PREFIX, words[0] == "delete"), (REPLACE, words[0] == "import"), (FORCE, reads)];
    if let Some((flag, _)) = uses.into_iter().find(|&(flag, is_used)| args.has(flag) && !is_used) {
        return usage(format!("{flag} has no effect with {}", words[0]));
    }

    let address = super::flags::kv_addr(args);
    #[cfg(feature = "cluster")]
    if args.has(TLS_CA_FILE) || super::connection::is_member(args, address)? {
        return super::member_kv::run(args, address, &words);
    }
    let request = match words[..] {
        ["get", key] => Message::Get { key: key.into() },
        ["set", key, value] => Message::Set { key: key.into(), value: value.into() },
        _ => {
            return failed(format!(
                "{} needs a member, and a build with the cluster feature",
                words[0]
            ));
        }
    };
    let as_json = args.on(JSON)?;
    ask(args, address, &Caller::default(), &request, |answer| {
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
