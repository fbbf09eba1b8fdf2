//! The size of the store's file under overwrites and deletes, against the data that it must hold.

use super::members::{BenchCluster, ClusterSystem};
use crate::results::BenchResults;
use fdlab::client::member_client::{MemberClient, key_path};
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_values::rng::Rng;
use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const DURATION: Nanos = 600 * SECOND;
const SAMPLE_INTERVAL: Nanos = 50 * MS;
/// How long the file is given to shrink after the deletes.
const SETTLE: Nanos = 20 * SECOND;
const CLIENTS: usize = 8;
const KEYS_OF_A_CLIENT: usize = 2500;
/// The versions that the store keeps of a key.
const REVISIONS: usize = 3;
const MB: f64 = 1e6;

/// What all clients have had acknowledged.
#[derive(Default)]
struct Totals {
    /// The bytes of the values that the store must hold now.
    held: AtomicU64,
    written: AtomicU64,
    requests: AtomicU64,
}

/// A client with keys of its own, and the sizes of their last values.
struct Churner<'a> {
    number: usize,
    client: MemberClient,
    rng: Rng,
    sizes: Vec<VecDeque<u64>>,
    totals: &'a Totals,
}

impl Churner<'_> {
    fn path(&self, key: usize) -> String {
        key_path(&format!("{key:05}/{}", self.number))
    }

    /// 90% of the values are under 1 kB, and 0.5% between 50 kB and 1 MB.
    fn draw_size(&mut self) -> u64 {
        let range = match self.rng.unit() {
            ..0.9 => 10.0..1e3,
            ..0.995 => 1e3..5e4,
            _ => 5e4..1e6_f64,
        };
        (range.start * (range.end / range.start).powf(self.rng.unit())) as u64
    }

    fn put(&mut self, key: usize) -> Result<()> {
        let size = self.draw_size();
        let value = format!("\"{}\"", "x".repeat(size as usize - 2));
        self.client.call("PUT", &self.path(key), &value)?;
        let sizes = &mut self.sizes[key];
        sizes.push_front(size);
        self.totals.held.fetch_add(size, Relaxed);
        self.totals.written.fetch_add(size, Relaxed);
        if sizes.len() > REVISIONS {
            self.totals.held.fetch_sub(sizes.pop_back().unwrap_or(0), Relaxed);
        }
        Ok(())
    }

    fn delete(&mut self, key: usize) -> Result<()> {
        if !self.sizes[key].is_empty() {
            self.client.call("DELETE", &self.path(key), "")?;
            self.totals.held.fetch_sub(self.sizes[key].drain(..).sum(), Relaxed);
        }
        Ok(())
    }

    fn churn(&mut self, until: Nanos) -> Result<()> {
        while clock::now() < until {
            let key = self.rng.index(KEYS_OF_A_CLIENT);
            if self.rng.chance(0.2) && !self.sizes[key].is_empty() {
                self.delete(key)?;
            } else {
                self.put(key)?;
            }
            self.totals.requests.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn delete_nine_tenths(&mut self) -> Result<()> {
        (0..KEYS_OF_A_CLIENT).filter(|key| key % 10 != 0).try_for_each(|key| self.delete(key))
    }
}

/// The store's sizes at one moment, in MB.
#[derive(Clone, Copy)]
struct Sample {
    data: f64,
    on_disk: f64,
    length: f64,
    /// With the copy that is made to give space back.
    folder_on_disk: f64,
}

impl Sample {
    fn take(folder: &Path, totals: &Totals) -> Result<Self> {
        let on_disk = |metadata: &std::fs::Metadata| metadata.blocks() as f64 * 512.0 / MB;
        let copy = folder.join("store.new").metadata().map_or(0.0, |copy| on_disk(&copy));
        let file = folder.join("store.redb").metadata().context("the store's file")?;
        Ok(Self {
            data: totals.held.load(Relaxed) as f64 / MB,
            on_disk: on_disk(&file),
            length: file.len() as f64 / MB,
            folder_on_disk: on_disk(&file) + copy,
        })
    }

    fn bound(&self) -> f64 {
        3.0 * self.data + 64.0
    }
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    // With no grace, a deleted key counts as no data at all.
    let flags = vec!["--tombstone_grace_ms".into(), "0".into()];
    let cluster = BenchCluster::start(ClusterSystem::Kvnode(flags), folder, 1)?;
    cluster.await_ready(0)?;
    let data_folder = cluster.data_folder(0);
    let totals = Totals::default();
    let churner = |number| Churner {
        number,
        client: cluster.endpoint(0).client(),
        rng: Rng::new(number as u64),
        sizes: vec![VecDeque::new(); KEYS_OF_A_CLIENT],
        totals: &totals,
    };
    let mut churners: Vec<_> = (0..CLIENTS).map(churner).collect();

    let until = clock::now() + DURATION;
    let mut samples = Vec::new();
    std::thread::scope(|scope| {
        let clients: Vec<_> =
            churners.iter_mut().map(|churner| scope.spawn(move || churner.churn(until))).collect();
        while !clients.iter().all(|client| client.is_finished()) {
            samples.push(Sample::take(&data_folder, &totals)?);
            clock::sleep_until(clock::now() + SAMPLE_INTERVAL);
        }
        clients.into_iter().try_for_each(|client| client.join().expect("a client does not panic"))
    })?;
    let peak = |measure: fn(&Sample) -> f64| samples.iter().map(measure).reduce(f64::max);
    results.note("requests", totals.requests.load(Relaxed) as f64);
    results.note("values written (MB)", totals.written.load(Relaxed) as f64 / MB);
    results.note("data held, peak (MB)", peak(|sample| sample.data));
    results.note("the file on disk, peak (MB)", peak(|sample| sample.on_disk));
    results.note("with any copy beside it, peak (MB)", peak(|sample| sample.folder_on_disk));
    results.note("its length with holes, peak (MB)", peak(|sample| sample.length));
    let share = peak(|sample| sample.on_disk / sample.bound());
    results.at_most("on disk, over 3 times the data plus 64 MB, worst", share, 1.0);
    results.note("the same for its length", peak(|sample| sample.length / sample.bound()));

    let before = Sample::take(&data_folder, &totals)?;
    churners.iter_mut().try_for_each(Churner::delete_nine_tenths)?;
    clock::sleep_until(clock::now() + SETTLE);
    let after = Sample::take(&data_folder, &totals)?;
    results.note("on disk before deleting 90% of the keys (MB)", before.on_disk);
    results.at_most("on disk after (MB)", after.on_disk, before.on_disk / 2.0);
    results.at_most("its length after (MB)", after.length, before.length / 2.0);
    Ok(())
}
