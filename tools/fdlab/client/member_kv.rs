//! `fdlab kv`, for a member.

use super::dump;
use super::flags::{KV_ADDR, LEASE, TIMEOUT_MS, TOKEN_FILE};
use crate::render::output::JSON;
use crate::render::progress::{Progress, say};
use crate::trial::member_client::{MemberClient, MemberEndpoint, key_path};
use kvnode::internal::base::cli::{Args, Context, Result, failed, usage};
use kvnode::internal::base::text::{print, printable, warn};
use kvnode::internal::cluster::http::url;
use kvnode::internal::node::member::token;
use serde_json::json;
use serde_json::value::RawValue;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

const PARTIAL: &str = "keys may be missing: this member is still syncing, or skipped old values";
const NOT_SYNCED: &str = "keys may be missing or out of date: this member has not synced with all \
                          the others. GET /members?all=1 shows which are down";

pub(super) fn run(args: &Args, words: &[&str]) -> Result<()> {
    let timeout = Duration::from_millis(args.number(TIMEOUT_MS, 1..=3_600_000)?);
    let endpoint = MemberEndpoint {
        address: args.get(KV_ADDR)?,
        token: token(args, TOKEN_FILE, "KVNODE_CLIENT_TOKEN")?,
        timeout,
    };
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
        ["delete", key] => drop(client.call("DELETE", &key_path(key), "")?),
        ["list", ..] => list(&mut client, prefix, as_json)?,
        ["watch", ..] => watch(&endpoint, prefix, as_json)?,
        ["export", ..] => export(&endpoint, prefix)?,
        ["import", file] => {
            let entries = dump::read(Path::new(file))?;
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

fn watch(endpoint: &MemberEndpoint, prefix: &str, as_json: bool) -> Result<()> {
    const POLL: Duration = Duration::from_secs(20);
    let mut client =
        MemberEndpoint { timeout: endpoint.timeout + POLL, ..endpoint.clone() }.client();
    let mut answer = client.json("/watch?timeout_ms=0")?;
    say("Watching; Ctrl-C ends it.");
    loop {
        let since = url::encode(answer["cursor"].as_str().unwrap_or_default());
        answer = client.json(&format!(
            "/watch?prefix={}&since={since}&timeout_ms={}",
            url::encode(prefix),
            POLL.as_millis()
        ))?;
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
