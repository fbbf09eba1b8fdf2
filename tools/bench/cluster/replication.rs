//! How fast data spreads: by rumour, to a new node, to one that was away, and as deletes.

use super::members::{BenchCluster, ClusterSystem};
use crate::results::BenchResults;
use fdlab::client::member_client::{MemberEndpoint, key_path};
use fdlab_model::stats::Sorted;
use fdlab_rig::launch::procfs;
use fdlab_rig::launch::wait::wait_for;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::ticker::Ticker;
use std::collections::HashMap;
use std::path::Path;

const RECEIVED: &str = "kvnode_replication_received_updates_total";

fn entries(numbers: impl Iterator<Item = usize>, fill: char) -> Vec<(String, String)> {
    numbers
        .map(|n| (format!("key/{n:07}"), format!("\"{}\"", fill.to_string().repeat(98))))
        .collect()
}

pub(crate) fn spread(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const WRITES: usize = 2000;
    let cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, 5)?;
    (0..5).try_for_each(|member| cluster.await_ready(member))?;
    let endpoints: Vec<_> = (0..5).map(|member| cluster.endpoint(member)).collect();
    let give_up = clock::now() + 40 * SECOND;
    // A change is published after its commit, so by then it can be read there.
    let watch = |member: usize| -> Result<HashMap<String, Nanos>> {
        let mut client = endpoints[member].client();
        let mut seen = HashMap::new();
        let mut answer = client.json("/watch?timeout_ms=0")?;
        while seen.len() < WRITES && clock::now() < give_up {
            answer = client.json(&format!(
                "/watch?timeout_ms=1000&since={}",
                answer["cursor"].as_str().unwrap_or_default()
            ))?;
            let keys = answer["changes"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|change| change["path"].as_str());
            seen.extend(keys.map(|key| (key.to_owned(), clock::now())));
        }
        Ok(seen)
    };
    let (sent, seen) = std::thread::scope(|scope| -> Result<_> {
        let watchers: Vec<_> = (0..5).map(|member| scope.spawn(move || watch(member))).collect();
        let mut clients: Vec<_> = endpoints.iter().map(|endpoint| endpoint.client()).collect();
        let mut sent = Vec::new();
        let mut ticker = Ticker::new(clock::now() + SECOND, 10 * MS);
        for (n, (key, value)) in entries(0..WRITES, 'a').into_iter().enumerate() {
            clock::sleep_until(ticker.due());
            let at = clock::now();
            ticker.advance(at);
            clients[n % 5].call("PUT", &key_path(&key), &value)?;
            sent.push((key, at));
        }
        Ok((
            sent,
            watchers
                .into_iter()
                .map(|watcher| watcher.join().expect("a watcher does not panic"))
                .collect::<Result<Vec<_>>>()?,
        ))
    })?;
    let everywhere = |key: &String| {
        seen.iter().map(|seen| seen.get(key).copied().unwrap_or(give_up)).max().unwrap_or(give_up)
    };
    let delays: Sorted = sent
        .iter()
        .map(|(key, at)| everywhere(key).saturating_sub(*at) as f64 / MS as f64)
        .collect();
    results.note(
        "writes a second, over five nodes",
        (WRITES - 1) as f64 * SECOND as f64 / (sent[WRITES - 1].1 - sent[0].1) as f64,
    );
    results.note("from request to readable everywhere, median (ms)", delays.median());
    results.at_most("from request to readable everywhere, p99 (ms)", delays.quantile(0.99), 50.0);
    Ok(())
}

/// A cluster whose second member has just copied the store, and what that cost the member.
struct StoreCopy {
    cluster: BenchCluster,
    seconds: f64,
    peak_mb: f64,
}

fn copy(folder: &Path, keys: usize) -> Result<StoreCopy> {
    let mut cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, 1)?;
    cluster.endpoint(0).put_all(&entries(0..keys, 'a'))?;
    let started = clock::now();
    let newcomer = cluster.add()?;
    cluster.await_ready(newcomer)?;
    let seconds = (clock::now() - started) as f64 / SECOND as f64;
    let copied = cluster.endpoint(newcomer).client().metric("kvnode_store_keys");
    if copied != Some(keys as f64) {
        return failed(format!("the new node: it has {copied:?} of {keys} keys"));
    }
    let peak_mb = memory_mb(&cluster, newcomer, "VmHWM")?;
    Ok(StoreCopy { cluster, seconds, peak_mb })
}

pub(crate) fn bootstrap(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let StoreCopy { mut cluster, seconds, peak_mb } = copy(&folder.join("small"), 100_000)?;
    results.at_most("a new node copies 100,000 keys (s)", seconds, 10.0);
    results.at_most("its peak memory (MB)", peak_mb, 150.0);

    cluster.members[1].process = None;
    cluster.await_status(1, false)?;
    let missed = entries((0..100).map(|n| n * 997), 'b');
    cluster.endpoint(0).put_all(&missed)?;
    cluster.launch(1)?;
    let mut client = cluster.endpoint(1).client();
    let mut has = |(key, value): &(String, String)| {
        client.call("GET", &key_path(key), "").is_ok_and(|stored| stored == value.as_bytes())
    };
    wait_for(60 * SECOND, || missed.iter().all(&mut has).then_some(()))
        .ok_or("it never caught up")
        .context("the returning node")?;
    clock::sleep_until(clock::now() + 3 * SECOND);
    results.between(
        "updates received by a node that missed 100",
        client.metric(RECEIVED),
        100.0,
        110.0,
    );
    drop(cluster);

    let large = copy(&folder.join("large"), 1_000_000)?;
    results.at_most("a new node copies 1,000,000 keys (s)", large.seconds, 15.0 * seconds);
    results.at_most("its peak memory (MB)", large.peak_mb, 2.0 * peak_mb);
    Ok(())
}

fn memory_mb(cluster: &BenchCluster, member: usize, field: &str) -> Result<f64> {
    Ok(procfs::status(cluster.process(member)?.pid, field).unwrap_or(f64::NAN) * 1024.0 / 1e6)
}

pub(crate) fn prefix_delete(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const KEYS: usize = 1_000_000;
    let StoreCopy { mut cluster, .. } = copy(folder, KEYS)?;
    cluster.add().and_then(|third| cluster.await_ready(third))?;
    clock::sleep_until(clock::now() + 5 * SECOND);
    let usual = (0..3).map(|it| memory_mb(&cluster, it, "VmRSS")).collect::<Result<Vec<_>>>()?;
    let timeout = std::time::Duration::from_secs(900);
    let mut client = MemberEndpoint { timeout, ..cluster.endpoint(0) }.client();
    let started = clock::now();
    let seconds = || (clock::now() - started) as f64 / SECOND as f64;
    let answer = client.call("DELETE", "/kv/?prefix=key/", "")?;
    if answer != format!(r#"{{"deleted":{KEYS}}}"#).as_bytes() {
        return failed(format!("the delete: {}", String::from_utf8_lossy(&answer)));
    }
    results.at_most("1,000,000 keys deleted by prefix, on one of three (s)", seconds(), 60.0);
    for metric in ["keys", "tombstones"] {
        let count = |it| cluster.endpoint(it).client().metric(&format!("kvnode_store_{metric}"));
        let is_done = || {
            clock::sleep_until(clock::now() + 200 * MS);
            (0..3).all(|it| count(it) == Some(0.0)).then(seconds)
        };
        results.note(&format!("until no member has {metric} (s)"), wait_for(900 * SECOND, is_done));
    }
    for (member, usual) in usual.into_iter().enumerate() {
        results.note(&format!("n{member}'s memory before (MB)"), usual);
        results.at_most("its peak (MB)", memory_mb(&cluster, member, "VmHWM")?, 2.0 * usual);
    }
    Ok(())
}
