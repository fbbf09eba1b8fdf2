//! The file stays in proportion to its data, and a full disk can be emptied.

use super::*;
use crate::runtime::storage::upkeep::is_full;
use kvnode_support::os::clock::MS;
use kvnode_values::rng::Rng;

impl Store {
    /// One write, then a step of upkeep. A failure is recovered from.
    fn set(&mut self, number: u64, length: Option<u64>) -> io::Result<()> {
        self.now += 10 * MS;
        let value = length.map(|length| vec![number as u8; length as usize]);
        let room = self.upkeep.room(&self.disk, self.now);
        let written = if room.fits(length.unwrap_or(0) as usize) {
            self.write(&[(key(number), value)].into()).map_err(|failure| failure.cause)
        } else {
            Err(io::ErrorKind::StorageFull.into())
        };
        self.step_and_recover();
        written
    }

    fn step_and_recover(&mut self) -> bool {
        let worked = self.step().unwrap_or(false);
        if self.disk.failure().is_some() {
            self.disk.recover().unwrap();
        }
        worked
    }

    fn rest(&mut self) {
        for _ in 0..5 {
            self.now += 2 * SECOND;
            let steps = (0..10_000).take_while(|_| self.step_and_recover()).count();
            assert!(steps < 10_000, "upkeep never ends");
        }
    }

    fn used(&self) -> u64 {
        self.volume.state().machine.used_bytes()
    }
}

#[test]
fn large_overwrites_after_many_small_writes_do_not_pile_up_in_the_journal() {
    let mut store = Store::new();
    let small = (0..3000).map(|number| (number, 1));
    for (number, length) in small.chain([(0, 30 * KB as usize); 300]) {
        store.write(&[(key(number), Some(vec![0; length]))].into()).unwrap();
        let journal = store.disk.usage().journal;
        assert!(journal <= 3 * LIMITS.min_journal_budget, "{journal} bytes");
    }
    assert!(store.used() < 1024 * KB, "{} bytes", store.used());
}

#[test]
fn short_runs_do_not_pile_up_in_the_journal() {
    let mut store = Store::new();
    for run in 0..40 {
        store.set(run, Some(20 * KB)).unwrap();
        while store.step().unwrap() {}
        let usage = store.disk.usage();
        assert!(usage.journal <= 3 * LIMITS.min_journal_budget.max(usage.tree / 2), "{usage:?}");
        store = store.reopened();
    }
    assert_eq!(store.rows().len(), 40);
}

#[test]
fn the_file_stays_in_proportion_under_churn_and_shrinks_after_deletes() {
    let mut store = Store::new();
    let mut rng = Rng::new(2);
    let mut lengths = BTreeMap::new();
    for _ in 0..6000 {
        let number = rng.below(400);
        let length = rng.chance(0.8).then(|| 1 << rng.below(16)).map(|base| base + rng.below(base));
        store.set(number, length).unwrap();
        lengths.insert(number, length.unwrap_or(0));
        let limit = 3 * lengths.values().sum::<u64>() + 2 * LIMITS.busy_slack;
        assert!(store.disk.file_size().allocated <= limit);
    }
    let before = store.disk.file_size();
    let kept: Rows = store.rows().into_iter().filter(|(key, _)| key.ends_with(b"0")).collect();
    for number in (0..400).filter(|number| number % 10 != 0) {
        store.set(number, None).unwrap();
    }
    store.rest();
    let after = store.disk.file_size();
    assert!(after.allocated <= before.allocated / 2, "{before:?} became {after:?}");
    assert!(after.length <= before.length / 2, "{before:?} became {after:?}");
    assert!(store.rows() == kept && store.reopened().rows() == kept);
}

#[test]
fn a_full_disk_or_quota_takes_every_delete_and_then_puts_again() {
    for (quota, capacity_kb) in [(false, 2048), (true, 2048), (true, 2600), (true, 5000)] {
        for length in [100, 3 * KB, 10 * KB] {
            let mut store = Store::new();
            store.volume.state().capacity = capacity_kb * KB;
            store.volume.state().quota = quota;
            let stored = (0..).take_while(|&n| store.set(n, Some(length)).is_ok()).count() as u64;
            let case = format!("quota {quota}, {stored} values of {length} bytes");
            assert!(stored * length > 400 * KB, "{case}");
            for number in 0..stored {
                store.set(number, None).unwrap_or_else(|error| panic!("{case}, {number}: {error}"));
            }
            store.rest();
            assert!(store.rows().is_empty() && store.used() < 512 * KB, "{case}");
            for number in 0..stored / 2 {
                let put = store.set(number, Some(length));
                assert!(put.is_ok(), "{case}: {put:?} at {number}");
            }
        }
    }
}

#[test]
fn a_file_that_opens_on_a_failing_or_full_disk_is_not_called_damaged() {
    let Store { disk, volume, .. } = Store::new();
    drop(disk);
    volume.state().page_failures = 1.0;
    let error = Disk::open(Arc::new(volume.clone())).err().unwrap();
    assert!(error.to_string().contains("Input/output error"), "{error}");
    assert!(error.kind() != io::ErrorKind::InvalidData && !is_full(&error));
}
