//! Members under stress: pauses on a busy machine, and kills in the middle of writing.

use super::members::{BenchCluster, ClusterSystem};
use crate::bench::results::BenchResults;
use crate::trial::hogs::Hogs;
use crate::trial::member_client::key_path;
use kvnode::internal::base::cli::{Context, Result};
use kvnode::internal::base::rng::Rng;
use kvnode::internal::os::clock::{self, MS, SECOND};
use nix::sys::signal::Signal;
use std::collections::HashMap;
use std::path::Path;

pub(crate) fn pauses(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const SIZE: usize = 16;
    let mut cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, SIZE)?;
    let mut rng = Rng::from_entropy();
    let mut count = 0.0;
    let _hogs = Hogs::start(4)?;
    let until = clock::now() + 300 * SECOND;
    while clock::now() < until {
        let victim = cluster.process(rng.index(SIZE))?;
        for (signal, span) in [
            (Signal::SIGSTOP, rng.below(500 * MS)),
            (Signal::SIGCONT, 250 * MS + rng.below(250 * MS)),
        ] {
            victim.signal(signal).context("a member")?;
            clock::sleep_until(clock::now() + span);
        }
        count += 1.0;
    }
    clock::sleep_until(clock::now() + 2 * SECOND);
    cluster.read_output();
    results.note("pauses of up to 500 ms, on 16 nodes with 4 hogs, in 5 minutes", count);
    results.at_most("false deaths", cluster.deaths as f64, 0.0);
    Ok(())
}

pub(crate) fn crashes(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const WRITERS: u64 = 8;
    const KEYS: u64 = 500;
    let mut cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, 1)?;
    let mut rng = Rng::from_entropy();
    // Each key's values only rise, so a lost write shows as a value that is too low.
    let mut acknowledged = HashMap::new();
    let mut writes = 0;
    let mut lost = 0;
    for round in 0..200u64 {
        let endpoint = cluster.endpoint(0);
        let write_until_killed = |writer: u64| {
            let mut client = endpoint.client();
            let mut done = Vec::new();
            for value in round << 32.. {
                let key = format!("w{writer}/{}", (value + round * 37) % KEYS);
                if client.call("PUT", &key_path(&key), &value.to_string()).is_err() {
                    break;
                }
                done.push((key, value));
            }
            done
        };
        let victim = cluster.process(0)?;
        let span = 20 * MS + rng.below(150 * MS);
        let done: Vec<_> = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..WRITERS)
                .map(|writer| scope.spawn(move || write_until_killed(writer)))
                .collect();
            clock::sleep_until(clock::now() + span);
            let _ = victim.signal(Signal::SIGKILL);
            writers
                .into_iter()
                .flat_map(|writer| writer.join().expect("a writer does not panic"))
                .collect()
        });
        writes += done.len();
        acknowledged.extend(done);

        cluster.launch(0)?;
        cluster.await_ready(0)?;
        let mut stored = HashMap::new();
        cluster.endpoint(0).client().each("", true, |entry| {
            stored.insert(
                entry["path"].as_str().map(String::from),
                entry["text"].as_str().and_then(|text| text.parse::<u64>().ok()),
            );
            Ok(())
        })?;
        lost += acknowledged
            .iter()
            .filter(|(key, value)| {
                stored.get(&Some(key.to_string())).copied().flatten() < Some(**value)
            })
            .count();
    }
    results.at_least("writes acknowledged in 200 rounds of SIGKILL", writes as f64, 200.0);
    results.at_most("acknowledged writes lost", lost as f64, 0.0);
    Ok(())
}
