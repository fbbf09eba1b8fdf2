//! Seeded runs in which any read, write or sync may fail or hang, the disk fills, the process is
//! killed and the power is cut. `SEEDS=2000` runs more of them, and `SEED=n` runs one.

use super::*;
use crate::runtime::storage::upkeep::is_full;
use kvnode_support::os::clock::MS;
use kvnode_values::rng::Rng;
use std::sync::mpsc;
use std::time::Duration;

const LIVES: usize = 4;
const STEPS_IN_A_LIFE: usize = 50;

/// What the runs went through, to show that they reach every case.
#[derive(Debug, Default)]
struct Tally {
    acknowledged: u64,
    refused: u64,
    full: u64,
    in_doubt: u64,
    doubtful_writes_that_appeared: u64,
    recoveries: u64,
    rewrites: u64,
    kills: u64,
    power_cuts: u64,
}

/// What the store must hold.
#[derive(Default)]
struct Model {
    acknowledged: Rows,
    /// A write of unknown outcome. It may appear at the next start, whole, and at no other time.
    doubtful: Changes,
}

impl Model {
    fn with(&self, changes: &Changes) -> Rows {
        let mut rows = self.acknowledged.clone();
        for (key, value) in changes {
            match value {
                Some(value) => rows.insert(key.clone(), value.clone()),
                None => rows.remove(key),
            };
        }
        rows
    }
}

/// One seed's machine, through several lives of the process.
struct Run<'a> {
    rng: Rng,
    model: Model,
    tally: &'a mut Tally,
}

impl Run<'_> {
    fn set_weather(&mut self, volume: &FaultyVolume) {
        let mut state = volume.state();
        state.sync_failures = [0.0, 0.0, 0.05, 0.3, 1.0][self.rng.index(5)];
        state.page_failures = [0.0, 0.0, 0.0, 0.002, 0.05][self.rng.index(5)];
        let used = state.machine.used_bytes();
        state.capacity = used + [0, 30 * KB, 300 * KB, 1 << 30, 1 << 30][self.rng.index(5)];
        state.quota = self.rng.chance(0.5);
    }

    fn changes(&mut self, deleting: bool) -> Changes {
        let rng = &mut self.rng;
        let count = 1 + rng.index(if deleting { 30 } else { 6 });
        let mut change = || {
            let put = !deleting && rng.chance(0.8);
            let value = put.then(|| rng.bits().to_be_bytes().repeat(1 << rng.below(13)));
            (key(rng.below(60)), value)
        };
        (0..count).map(|_| change()).collect()
    }

    /// Starts under faults, as often as it takes. The last try has none, and must succeed.
    fn start(&mut self, mut machine: Machine) -> Store {
        loop {
            let volume = FaultyVolume::new(machine, self.rng.bits());
            let healthy = self.rng.chance(0.5);
            if !healthy {
                self.set_weather(&volume);
                volume.state().hang_in = Some(self.rng.below(30));
            }
            match Disk::open(Arc::new(volume.clone())) {
                Ok(disk) if volume.state().at_hang.is_none() => return Store::on(disk, volume),
                Ok(_) => {}
                Err(error) => {
                    let injected = is_full(&error) || error.to_string().contains("Input/output");
                    assert!(injected && !healthy, "it does not open: {error}");
                }
            }
            machine = self.end(&volume);
        }
    }

    /// The machine as the process leaves it: at its hang if it had one, or else now.
    fn end(&mut self, volume: &FaultyVolume) -> Machine {
        let mut state = volume.state();
        let mut machine = state.at_hang.take().unwrap_or_else(|| state.machine.clone());
        if self.rng.chance(0.5) {
            self.tally.power_cuts += 1;
            machine.cut_power(&mut self.rng);
        } else {
            self.tally.kills += 1;
        }
        machine
    }

    fn check_after_start(&mut self, store: &Store) {
        store.volume.state().page_failures = 0.0;
        let found = store.rows();
        let doubtful = std::mem::take(&mut self.model.doubtful);
        if found != self.model.acknowledged {
            assert!(found == self.model.with(&doubtful), "a write was lost, or came from nowhere");
            self.tally.doubtful_writes_that_appeared += 1;
            self.model.acknowledged = found;
        }
    }

    /// A read may fail only if reads from the disk do.
    fn check_reads(&self, store: &Store, reads_have_failed: bool) {
        match store.disk.reader().with(|contents| all_rows(&contents.view())) {
            Ok(found) => assert!(found == self.model.acknowledged, "a read is wrong"),
            Err(error) => assert!(reads_have_failed, "reads have stopped: {error}"),
        }
    }

    /// While the writer hangs, another thread must be able to read.
    fn arm_hang(&mut self, store: &Store) {
        let reader = store.disk.reader();
        let mut state = store.volume.state();
        state.hang_in = Some(self.rng.below(1500));
        state.hang = Some(Arc::new(move || {
            let (sender, answer) = mpsc::channel();
            let reader = reader.clone();
            std::thread::spawn(move || sender.send(reader.with(|now| all_rows(&now.view()))));
            assert!(answer.recv_timeout(Duration::from_secs(60)).is_ok(), "a read hangs too");
        }));
    }

    fn write(&mut self, store: &mut Store, deleting: bool) {
        let changes = self.changes(deleting);
        let written = store.write(&changes);
        // Killed in the hang, it would never have answered.
        let unanswered = store.volume.state().at_hang.is_some();
        match written {
            _ if unanswered => self.model.doubtful = changes,
            Ok(()) => {
                self.tally.acknowledged += 1;
                self.model.acknowledged = self.model.with(&changes);
            }
            Err(WriteFailure { in_doubt: true, .. }) => {
                self.tally.in_doubt += 1;
                self.model.doubtful = changes;
            }
            Err(WriteFailure { cause, .. }) if is_full(&cause) => self.tally.full += 1,
            Err(_) => self.tally.refused += 1,
        }
    }

    fn live(&mut self, machine: Machine) -> Machine {
        let mut store = self.start(machine);
        self.check_after_start(&store);
        self.arm_hang(&store);
        let mut reads_have_failed = false;
        let mut deleting = false;
        for _ in 0..STEPS_IN_A_LIFE {
            if self.rng.chance(0.15) {
                self.set_weather(&store.volume);
                deleting = self.rng.chance(0.25);
            }
            reads_have_failed |= store.volume.state().page_failures > 0.0;
            store.now += [MS, 200 * MS, 2 * SECOND, 40 * SECOND][self.rng.index(4)];
            if store.disk.failure().is_some() {
                if store.disk.recover().is_ok() && store.volume.state().at_hang.is_none() {
                    self.tally.recoveries += 1;
                    self.model.doubtful.clear();
                    reads_have_failed = store.volume.state().page_failures > 0.0;
                }
            } else if self.rng.chance(0.6) {
                self.write(&mut store, deleting);
            } else {
                // The store is seldom bloated enough to start one by itself.
                if self.rng.chance(0.1) && !store.disk.is_rewriting() {
                    let _ = store.disk.start_rewrite();
                }
                for _ in 0..self.rng.below(12) {
                    let rewriting = store.disk.is_rewriting();
                    let done = store.step().is_ok() && rewriting && !store.disk.is_rewriting();
                    self.tally.rewrites += u64::from(done);
                }
            }
            if store.volume.state().at_hang.is_some() {
                break;
            }
            self.check_reads(&store, reads_have_failed);
        }
        let Store { disk, volume, .. } = store;
        volume.state().hang = None;
        let still_open = self.rng.chance(0.7).then_some(disk);
        let machine = self.end(&volume);
        drop(still_open);
        machine
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_the_store_always_opens() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("SEEDS").unwrap_or(100), |seed| seed..seed + 1);
    let mut tally = Tally::default();
    for seed in seeds.clone() {
        let mut run = Run { rng: Rng::new(seed), model: Model::default(), tally: &mut tally };
        let lives = || {
            let Store { disk, volume, .. } = Store::new();
            drop(disk);
            let first = volume.state().machine.clone();
            let last = (0..LIVES).fold(first, |machine, _| run.live(machine));
            let store = run.start(last);
            run.check_after_start(&store);
        };
        let passed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(lives)).is_ok();
        assert!(passed, "SEED={seed} fails");
    }
    println!("{} seeds: {tally:?}", seeds.end - seeds.start);
    let Tally { refused, full, in_doubt, doubtful_writes_that_appeared, rewrites, .. } = tally;
    let cases = [refused, full, in_doubt, doubtful_writes_that_appeared, rewrites];
    assert!(seeds.count() < 100 || !cases.contains(&0), "a case was never reached: {tally:?}");
}
