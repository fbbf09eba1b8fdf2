//! Members under stress: pauses and lost packets on a busy machine, and kills in the middle of writing.

use super::measure::sleep;
use super::members::{BenchCluster, ClusterSystem};
use crate::results::BenchResults;
use fdlab::client::member_client::{Freshness, key_path};
use fdlab_model::link::Link;
use fdlab_rig::hogs::Hogs;
use kvnode_support::cli::Result;
use kvnode_support::os::clock::{self, MS, SECOND};
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use std::collections::HashMap;
use std::path::Path;

const SIZE: usize = 16;

pub(crate) fn pauses(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), folder, SIZE)?;
    pause_under_hogs(results, cluster, 500)
}

pub(crate) fn loss(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let link = Link { loss_rate: Some(0.1), ..Default::default() };
    // Half of the 600 ms that the default timing leaves. The other half is for sending again.
    BenchCluster::on_a_network(folder, SIZE, link, |cluster, _| {
        pause_under_hogs(results, cluster, 300)
    })
}

fn pause_under_hogs(
    results: &mut BenchResults,
    mut cluster: BenchCluster,
    longest_ms: u64,
) -> Result<()> {
    let mut rng = Rng::from_entropy();
    let mut count = 0.0;
    let _hogs = Hogs::start(4)?;
    let until = clock::now() + 300 * SECOND;
    while clock::now() < until {
        cluster.pause(rng.index(SIZE), rng.below(longest_ms * MS))?;
        sleep(250 * MS + rng.below(250 * MS));
        count += 1.0;
    }
    sleep(2 * SECOND);
    cluster.read_output();
    let what =
        format!("pauses of up to {longest_ms} ms, on {SIZE} nodes with 4 hogs, in 5 minutes");
    results.note(&what, count);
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
        cluster.endpoint(0).client().each("", "&values=1", Freshness::Local, |entry| {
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
