//! How soon members know of a crash, and what the quiet profile costs, beside serf.

use super::measure::sleep;
use super::members::{BenchCluster, ClusterSystem};
use super::membership::SERF;
use crate::results::BenchResults;
use fdlab::render::progress::say;
use fdlab::study::flags;
use fdlab_model::stats::Sorted;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::SECOND;
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;
use std::path::Path;

fn kvnode(flags: &[&str]) -> ClusterSystem {
    ClusterSystem::Kvnode(flags.iter().map(|&word| word.into()).collect())
}

/// Asked first, so that a missing program costs no measurement.
fn serf() -> Result<ClusterSystem> {
    match flags::runnable(SERF, &["serf".into()]) {
        Ok(()) => Ok(ClusterSystem::Serf),
        Err(_) => failed("this benchmark needs serf on PATH; Debian's package is called serf"),
    }
}

/// A cluster that has had time to finish joining, in a folder named after it.
fn settled(name: &str, system: ClusterSystem, folder: &Path, size: usize) -> Result<BenchCluster> {
    say(format!("{name}."));
    let cluster = BenchCluster::start(system, &folder.join(name), size)?;
    sleep(3 * SECOND);
    Ok(cluster)
}

/// Milliseconds until all know, for each of `rounds` deaths.
fn time_deaths(cluster: &mut BenchCluster, signal: Signal, rounds: usize) -> Result<Sorted> {
    let mut rng = Rng::from_entropy();
    (0..rounds).map(|_| Ok(cluster.time_one_death(signal, &mut rng)?.all_ms)).collect()
}

pub(crate) fn kills(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let serf = serf()?;
    for (size, times_sooner, timeouts) in
        [(16, 100.0, &["1000", "30000"][..]), (64, 50.0, &["1000"])]
    {
        let mut measure = |name: String, system, rounds| -> Result<Option<f64>> {
            let name = format!("{size} members, {name}");
            let mut cluster = settled(&name, system, folder, size)?;
            let times = time_deaths(&mut cluster, Signal::SIGKILL, rounds)?;
            results
                .note(&format!("{name}: until all know, median of {rounds} (ms)"), times.median());
            results.note(&format!("{name}: the slowest (ms)"), times.quantile(1.0));
            Ok(times.median())
        };
        let serf_ms = measure("serf".into(), serf.clone(), 3)?;
        let mut ours = |&ms| measure(format!("timeout {ms}"), kvnode(&["--hb_timeout_ms", ms]), 7);
        let medians = timeouts.iter().map(&mut ours).collect::<Result<Vec<_>>>()?;
        for (timeout_ms, ours_ms) in timeouts.iter().zip(medians) {
            results.at_least(
                &format!("{size} members, timeout {timeout_ms}: times sooner than serf"),
                serf_ms.zip(ours_ms).map(|(serf_ms, ours_ms)| serf_ms / ours_ms),
                times_sooner,
            );
        }
    }
    Ok(())
}

/// The members' indices in order of uid, which is the order of the ring.
fn ring(cluster: &BenchCluster) -> Result<Vec<usize>> {
    let list = cluster.endpoint(0).client().json("/members?all=1")?;
    let place = |member: usize| {
        let named = list.as_array()?.iter().find(|entry| entry["id"] == format!("n{member}"))?;
        Some((named["uid"].as_str()?, member))
    };
    let places: Option<Vec<_>> = (0..cluster.members.len()).map(place).collect();
    let mut places = places.ok_or("it does not list every member's uid").context("n0")?;
    places.sort();
    Ok(places.into_iter().map(|(_, member)| member).collect())
}

pub(crate) fn neighbours(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const SIZE: usize = 12;
    const ROUNDS: usize = 3;
    let mut rng = Rng::from_entropy();
    for (killed, limit_ms) in [(3, 200.0), (11, 1000.0)] {
        let name = format!("{killed} ring neighbours of {SIZE} killed at once");
        let round = |round| {
            let mut cluster =
                settled(&format!("{name}, round {round}"), kvnode(&[]), folder, SIZE)?;
            let mut ring = ring(&cluster)?;
            ring.rotate_left(rng.index(SIZE));
            Ok(cluster.time_detection(&ring[..killed], Signal::SIGKILL)?.all_ms)
        };
        let times: Sorted = (1..=ROUNDS).map(round).collect::<Result<_>>()?;
        let what = format!("{name}: until all know, slowest of {ROUNDS} (ms)");
        results.at_most(&what, times.quantile(1.0), limit_ms);
    }
    Ok(())
}

pub(crate) fn quiet(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const SIZE: usize = 16;
    const ROUNDS: usize = 5;
    let serf = serf()?;
    let mut rng = Rng::from_entropy();
    let mut ours = settled("16 members, quiet", kvnode(&["--profile", "quiet"]), folder, SIZE)?;
    results.at_most(
        "bytes a member a second, with headers",
        ours.bytes_per_member_s(20 * SECOND),
        1500.0,
    );
    let mut survived = 0.0;
    for _ in 0..ROUNDS {
        survived += f64::from(ours.survives_pause(4 * SECOND, &mut rng)?);
    }
    results.at_least(&format!("pauses of 4 s survived, of {ROUNDS}"), survived, ROUNDS as f64);
    let ours_ms = time_deaths(&mut ours, Signal::SIGSTOP, ROUNDS)?.median();
    drop(ours);

    let mut serf = settled("16 members, serf", serf, folder, SIZE)?;
    results.note("serf: bytes a member a second", serf.bytes_per_member_s(10 * SECOND));
    let serf_ms = time_deaths(&mut serf, Signal::SIGSTOP, ROUNDS)?.median().unwrap_or(f64::NAN);
    let what = format!("until all know of a SIGSTOP, median of {ROUNDS} (ms)");
    results.note(&format!("serf: {what}"), serf_ms);
    results.at_most(&what, ours_ms, serf_ms);
    Ok(())
}
