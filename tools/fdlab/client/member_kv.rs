//! `fdlab kv`, for a member.

use super::backup;
use super::flags::{FORCE, LEASE, PREFIX, TIMEOUT_MS, member_endpoint};
use super::follow::{Follower, Polled};
use super::member_client::{Freshness, MemberClient, MemberEndpoint, key_path};
use crate::render::output::JSON;
use crate::render::progress::say;
use fdlab_model::number::counted;
use kvnode_cluster::http::url;
use kvnode_support::cli::{Args, Context, Flag, Result, usage};
use kvnode_support::terminal::{print, warn};
use kvnode_values::text::printable;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::time::Duration;

/// A delete by prefix is answered when it is done, and may be of millions of keys.
const PREFIX_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) fn run(args: &Args, address: Flag, words: &[&str]) -> Result<()> {
    let endpoint = member_endpoint(args, address)?;
    let mut client = endpoint.client();
    let as_json = args.on(JSON)?;
    let prefix = words.get(1).copied().unwrap_or("");
    let stale = args.on(FORCE)?;
    match *words {
        ["get", key] => {
            let value = client.call("GET", &format!("{}?stale={stale}", key_path(key)), "")?;
            print(String::from_utf8_lossy(&value))
        }
        ["set", key, value] => {
            if serde_json::from_str::<&RawValue>(value).is_err() {
                return usage(format!(
                    "a member stores JSON; for a string, quote it: '{}'",
                    json!(value)
                ));
            }
            let lease = args
                .optional_number(LEASE, 0..=u32::MAX)?
                .map_or(String::new(), |key| format!("?lease={key}"));
            let answer = client.call("PUT", &(key_path(key) + &lease), value)?;
            if as_json {
                print(String::from_utf8_lossy(&answer));
            }
        }
        ["delete", _] if args.on(PREFIX)? => {
            let timeout = if args.has(TIMEOUT_MS) { endpoint.timeout } else { PREFIX_TIMEOUT };
            let target = format!("/kv/?prefix={}&stale={stale}", url::encode(prefix));
            let answer =
                MemberEndpoint { timeout, ..endpoint }.client().call("DELETE", &target, "")?;
            let answer: Value =
                serde_json::from_slice(&answer).context("the answer is not JSON")?;
            print(if as_json {
                answer.to_string()
            } else {
                format!(
                    "Deleted {}.",
                    counted(answer["deleted"].as_u64().unwrap_or(0) as usize, "key")
                )
            });
        }
        ["delete", key] => drop(client.call("DELETE", &key_path(key), "")?),
        ["list", ..] => list(&mut client, prefix, stale, as_json)?,
        ["watch", ..] => watch(args, address, prefix, as_json)?,
        ["export", ..] => backup::export(args, &endpoint, prefix)?,
        ["import", ..] => backup::import(args, &endpoint, &words[1..])?,
        _ => return usage("see fdlab kv --help"),
    }
    Ok(())
}

fn list(client: &mut MemberClient, prefix: &str, stale: bool, as_json: bool) -> Result<()> {
    let freshness = if stale { Freshness::Stale } else { Freshness::Local };
    let copy = client.each(prefix, "", freshness, |entry| {
        if as_json {
            print(entry);
        } else {
            print(printable(entry["path"].as_str().unwrap_or_default()));
        }
        Ok(())
    })?;
    copy.doubt().into_iter().for_each(warn);
    Ok(())
}

fn watch(args: &Args, address: Flag, prefix: &str, as_json: bool) -> Result<()> {
    let values = if as_json { "values=1&" } else { "" };
    let mut follower =
        Follower::new(args, address, format!("/watch?prefix={}&{values}", url::encode(prefix)))?;
    loop {
        let answer = match follower.poll()? {
            Polled::Start(_) => {
                say("Watching; Ctrl-C ends it.");
                continue;
            }
            Polled::Next(answer) => answer,
        };
        for change in answer["changes"].as_array().into_iter().flatten() {
            let verb = if change["deleted"] == true { "delete" } else { "put" };
            let key = change["path"].as_str().unwrap_or_default();
            let line =
                if as_json { change.to_string() } else { format!("{verb} {}", printable(key)) };
            if writeln!(io::stdout(), "{line}").is_err() {
                return Ok(());
            }
        }
    }
}
