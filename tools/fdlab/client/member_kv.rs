//! `fdlab kv`, for a member.

use super::dump;
use super::flags::{KV_ADDR, LEASE, PREFIX, member_endpoint};
use super::follow::{Follower, Polled};
use crate::render::number::counted;
use crate::render::output::JSON;
use crate::render::progress::{Progress, say};
use crate::trial::member_client::{MemberClient, MemberEndpoint, key_path};
use kvnode::internal::base::cli::{Args, Context, Result, failed, usage};
use kvnode::internal::base::text::{print, printable, warn};
use kvnode::internal::cluster::http::url;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use std::io::{self, BufWriter, Write};

const PARTIAL: &str = "keys may be missing: this member is still syncing, or skipped old values";
const NOT_SYNCED: &str = "keys may be missing or out of date: this member has not synced with all \
                          the others. GET /members?all=1 shows which are down";

pub(super) fn run(args: &Args, words: &[&str]) -> Result<()> {
    let endpoint = member_endpoint(args, KV_ADDR)?;
    let mut client = endpoint.client();
    let as_json = args.on(JSON)?;
    let prefix = words.get(1).copied().unwrap_or("");
    match *words {
        ["get", key] => print(String::from_utf8_lossy(&client.call("GET", &key_path(key), "")?)),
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
            let answer =
                client.call("DELETE", &format!("/kv/?prefix={}", url::encode(prefix)), "")?;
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
        ["list", ..] => list(&mut client, prefix, as_json)?,
        ["watch", ..] => watch(args, prefix, as_json)?,
        ["export", ..] => export(&endpoint, prefix)?,
        ["import", file] => {
            let entries = dump::read(file)?;
            if entries.is_empty() {
                warn("there is nothing to import");
            }
            let progress = Progress::new(entries.len(), "keys");
            endpoint.put_all(&entries, || progress.step())?;
            print(if as_json {
                json!({ "imported": entries.len() }).to_string()
            } else {
                format!("Imported {} keys.", entries.len())
            });
        }
        _ => return usage("see fdlab kv --help"),
    }
    Ok(())
}

fn list(client: &mut MemberClient, prefix: &str, as_json: bool) -> Result<()> {
    let copy = client.each(prefix, false, |entry| {
        if as_json {
            print(entry);
        } else {
            print(printable(entry["path"].as_str().unwrap_or_default()));
        }
        Ok(())
    })?;
    if !copy.whole {
        warn(PARTIAL);
    } else if !copy.synced {
        warn(NOT_SYNCED);
    }
    Ok(())
}

fn watch(args: &Args, prefix: &str, as_json: bool) -> Result<()> {
    let values = if as_json { "values=1&" } else { "" };
    let mut follower =
        Follower::new(args, KV_ADDR, format!("/watch?prefix={}&{values}", url::encode(prefix)))?;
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

fn export(endpoint: &MemberEndpoint, prefix: &str) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    let copy = endpoint.client().each(prefix, true, |entry| {
        let [key, value] = ["path", "text"].map(|name| entry[name].as_str().unwrap_or_default());
        writeln!(out, "{}", dump::line(key, value)).context("cannot write the export")
    })?;
    out.flush().context("cannot write the export")?;
    if !copy.whole {
        return failed(PARTIAL);
    }
    // Not a failure: the last member standing is the one that most needs exporting.
    if !copy.synced {
        warn(NOT_SYNCED);
    }
    Ok(())
}
