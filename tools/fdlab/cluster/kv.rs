//! `fdlab kv`, for a member.

use super::client::{Endpoint, key_path};
use crate::run::progress::{Progress, say};
use kvnode::internal::base::cli::{Args, Context, Result, failed, usage};
use kvnode::internal::base::lines;
use kvnode::internal::base::text::{print, printable, warn};
use kvnode::internal::cluster::http::url;
use kvnode::internal::cluster::replication::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use kvnode::internal::node::member::token;
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

pub fn run(args: &Args, words: &[&str]) -> Result<()> {
    let timeout = Duration::from_millis(args.number("timeout_ms", 1..=3_600_000)?);
    let endpoint = Endpoint {
        address: args.get("addr")?,
        token: token(args, "token_file", "KVNODE_CLIENT_TOKEN")?,
        timeout,
    };
    let (mut client, as_json) = (endpoint.client(), args.on("json")?);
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
                .optional_number("lease", 0..=u32::MAX)?
                .map_or(String::new(), |key| format!("?lease={key}"));
            let answer = client.call("PUT", &(key_path(key) + &lease), value)?;
            as_json.then(|| print(String::from_utf8_lossy(&answer)));
        }
        ["delete", key] => drop(client.call("DELETE", &key_path(key), "")?),
        ["list", ..] => client.each(prefix, false, |entry| {
            print(if as_json {
                entry.to_string()
            } else {
                printable(entry["path"].as_str().unwrap_or_default())
            });
            Ok(())
        })?,
        ["watch", ..] => watch(&endpoint, prefix, as_json)?,
        ["export", ..] => export(&endpoint, prefix)?,
        ["import", file] => {
            let entries = read_import(Path::new(file))?;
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

fn watch(endpoint: &Endpoint, prefix: &str, as_json: bool) -> Result<()> {
    const POLL: Duration = Duration::from_secs(20);
    let mut client = Endpoint { timeout: endpoint.timeout + POLL, ..endpoint.clone() }.client();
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
            let (verb, key) = (
                if change["deleted"] == true { "delete" } else { "put" },
                change["path"].as_str().unwrap_or_default(),
            );
            let line =
                if as_json { change.to_string() } else { format!("{verb} {}", printable(key)) };
            if writeln!(io::stdout(), "{line}").is_err() {
                return Ok(());
            }
        }
    }
}

fn export(endpoint: &Endpoint, prefix: &str) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    endpoint.client().each(prefix, true, |entry| {
        let (key, text) = (&entry["path"], entry["text"].as_str().unwrap_or("null"));
        // A value that cannot stand on one line as it is goes as a string, to come back exactly.
        let inline = text.trim() == text && !text.contains(['\n', '\r']);
        let written = if inline {
            writeln!(out, r#"{{"key":{key},"value":{text}}}"#)
        } else {
            writeln!(out, r#"{{"key":{key},"text":{}}}"#, json!(text))
        };
        written.context("cannot write the export")
    })?;
    out.flush().context("cannot write the export")
}

#[derive(Deserialize)]
struct Line<'a> {
    #[serde(alias = "path")]
    key: String,
    /// `null` is a value like any other.
    #[serde(default, borrow, deserialize_with = "present")]
    value: Option<&'a RawValue>,
    text: Option<String>,
}

fn present<'de, D: serde::Deserializer<'de>>(
    source: D,
) -> std::result::Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(source).map(Some)
}

pub fn parse_import_line(line: &str) -> std::result::Result<(String, String), String> {
    const SHAPE: &str = r#"expected one {"key": "...", "value": ...} a line"#;
    let parsed = line.starts_with('{').then(|| serde_json::from_str::<Line>(line)).ok_or(SHAPE)?;
    let Line { key, value, text } =
        parsed.map_err(|error| format!("{}; {SHAPE}", error.to_string().replace("line 1 ", "")))?;
    let value = text
        .or(value.map(|value| value.get().into()))
        .ok_or(format!("it has no value; {SHAPE}"))?;
    serde_json::from_str::<&RawValue>(&value)
        .map_err(|error| format!("its text is not JSON: {error}"))?;
    match (key.len(), value.len()) {
        (1..=MAX_KEY_BYTES, ..=MAX_VALUE_BYTES) => Ok((key, value)),
        _ => Err(format!(
            "a key has 1 to {MAX_KEY_BYTES} bytes, and a value at most {MAX_VALUE_BYTES}"
        )),
    }
}

/// The whole file is checked before anything is written.
fn read_import(path: &Path) -> Result<Vec<(String, String)>> {
    let mut entries = Vec::new();
    let bad = lines::read(path, |line| parse_import_line(line).map(|entry| entries.push(entry)))
        .context(format!("cannot read {}", path.display()))?;
    bad.iter().for_each(|note| warn(note.replace("skipped: ", "")));
    if bad.is_empty() {
        Ok(entries)
    } else {
        failed(format!("{} has bad lines; nothing was imported", path.display()))
    }
}
