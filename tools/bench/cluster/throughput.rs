//! One member beside etcd, both under wrk, and beside Redis with every write synced.

use super::members::BenchCluster;
use crate::certificates::Certificates;
use crate::results::BenchResults;
use crate::servers;
use fdlab::client::member_client::MemberEndpoint;
use fdlab_model::stats::Sorted;
use fdlab_rig::launch::launcher::flag_words;
use fdlab_rig::launch::ports::ReservedPort;
use kvnode_support::cli::{Context, Exit, Result, failed};
use std::fs;
use std::path::Path;
use std::process::Command;

const KEYS: usize = 100_000;
const ROUNDS: usize = 3;

/// wrk's script. The same work for both servers: a key is eight characters, which etcd's API
/// reads as base64.
const SCRIPT: &str = r#"
local target, verb = "", ""
local json, base64 = '"' .. string.rep("v", 98) .. '"', string.rep("dnZ2", 33) .. "dg=="
function init(args) target, verb = args[1], args[2]; math.randomseed(os.time()) end
function request()
  local key = string.format("k%07d", math.random(KEYS) - 1)
  if target == "kvnode" then return wrk.format(verb, "/kv/" .. key, nil, verb == "PUT" and json or nil) end
  if verb == "PUT" then return wrk.format("POST", "/v3/kv/put", nil, '{"key":"' .. key .. '","value":"' .. base64 .. '"}') end
  return wrk.format("POST", "/v3/kv/range", nil, '{"key":"' .. key .. '","serializable":true}')
end
function done(summary, latency)
  print(string.format("RESULT %d %d %d", summary.requests - summary.errors.status, summary.duration, latency:percentile(99)))
end
"#;

fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().context(format!("cannot run {name}"))?;
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// What one run of wrk measured. Only successful requests count.
struct WrkResult {
    per_second: f64,
    p99_ms: f64,
}

fn wrk(script: &Path, url: &str, words: &[&str]) -> Result<WrkResult> {
    let text = output(
        Command::new("wrk")
            .args(["-t1", "-c32", "-d5s", "-s"])
            .arg(script)
            .arg(url)
            .arg("--")
            .args(words),
    )?;
    let numbers: Vec<f64> = text
        .rsplit("RESULT")
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .filter_map(|word| word.parse().ok())
        .collect();
    match numbers[..] {
        [good, micros, p99_us] => {
            Ok(WrkResult { per_second: good * 1e6 / micros, p99_ms: p99_us / 1000.0 })
        }
        _ => failed(format!("wrk gave no result: {text}")),
    }
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    beside_etcd(results, folder, None)?;
    redis(results, folder)
}

pub(crate) fn run_with_tls(results: &mut BenchResults, folder: &Path) -> Result<()> {
    beside_etcd(results, folder, Some(&Certificates::make(&folder.join("certs"))?))
}

fn claim() -> Result<ReservedPort> {
    ReservedPort::claim().map_err(Exit::Failed)
}

/// With `tls`, both servers have the same certificate.
fn beside_etcd(
    results: &mut BenchResults,
    folder: &Path,
    tls: Option<&Certificates>,
) -> Result<()> {
    let script = folder.join("load.lua");
    fs::write(&script, format!("local KEYS = {KEYS}{SCRIPT}")).context("the script")?;
    let etcd_port = claim()?;
    let peer_port = claim()?;
    let url = |port: &ReservedPort| {
        format!("{}://{}", if tls.is_some() { "https" } else { "http" }, port.address())
    };
    let clients = url(&etcd_port);
    let peers = format!("http://{}", peer_port.address());
    let mut words = flag_words(&[
        ("data-dir", &folder.join("etcd").display()),
        ("listen-client-urls", &clients),
        ("advertise-client-urls", &clients),
        ("listen-peer-urls", &peers),
        ("initial-advertise-peer-urls", &peers),
        ("initial-cluster", &format!("default={peers}")),
    ]);
    if let Some(Certificates { cert, key, .. }) = tls {
        words.extend(flag_words(&[("cert-file", &cert.display()), ("key-file", &key.display())]));
    }
    let _etcd = servers::start("etcd", &words, &etcd_port, folder)?;
    let cluster = BenchCluster::start_with(tls, &folder.join("kvnode"), 1)?;
    let servers = [("kvnode", url(&cluster.members[0].port)), ("etcd", clients)];

    // Every key is there before the measurement, so that each GET finds a value.
    let seeded = |n: usize| (format!("k{n:07}"), format!("\"{}\"", "v".repeat(98)));
    cluster.endpoint(0).put_all(&(0..KEYS).map(seeded).collect::<Vec<_>>())?;
    let mut client =
        MemberEndpoint { address: etcd_port.address().into(), ..cluster.endpoint(0) }.client();
    for first in (0..KEYS).step_by(100) {
        let put = |n| serde_json::json!({ "request_put": { "key": seeded(n).0, "value": "dnZ2".repeat(33) + "dg==" } });
        client.call(
            "POST",
            "/v3/kv/txn",
            &serde_json::json!({ "success": (first..first + 100).map(put).collect::<Vec<_>>() })
                .to_string(),
        )?;
    }

    for (verb, factor) in [("PUT", 2.0), ("GET", 10.0)] {
        let mut runs = [Vec::new(), Vec::new()];
        for (place, (name, url)) in servers.iter().enumerate().cycle().take(2 * ROUNDS) {
            runs[place].push(wrk(&script, url, &[name, verb])?);
        }
        let median = |runs: &[WrkResult], figure: fn(&WrkResult) -> f64| {
            runs.iter().map(figure).collect::<Sorted>().median().unwrap_or(0.0)
        };
        let [(ours, our_p99), (theirs, their_p99)] =
            runs.map(|runs| (median(&runs, |run| run.per_second), median(&runs, |run| run.p99_ms)));
        results.note(&format!("{verb}: kvnode, a second"), ours);
        results.note(&format!("{verb}: etcd, a second"), theirs);
        results.at_least(&format!("{verb}: kvnode over etcd"), ours / theirs, factor);
        results.at_most(&format!("{verb}: kvnode's p99, against etcd's (ms)"), our_p99, their_p99);
    }
    Ok(())
}

fn redis(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let redis_port = claim()?;
    let _redis = servers::redis(&redis_port, folder, true)?;
    let load = format!(
        "-h 127.0.0.1 -p {} -c 32 -n 300000 -r {KEYS} -d 100 -t set,get --csv",
        redis_port.number
    );
    for line in output(Command::new("redis-benchmark").args(load.split(' ')))?.lines().skip(1) {
        let fields: Vec<_> = line.split(',').map(|field| field.trim_matches('"')).collect();
        let number = |at: usize| fields.get(at).and_then(|field| field.parse::<f64>().ok());
        results.note(
            &format!("{}: Redis with appendfsync always, its own protocol, a second", fields[0]),
            number(1),
        );
        results.note(&format!("{}: Redis's p99 (ms)", fields[0]), number(6));
    }
    Ok(())
}
