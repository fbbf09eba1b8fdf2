//! The real storage code on a faulty disk in memory.

mod faults;
pub(crate) mod faulty;
mod map;
mod space;

use super::disk::{Disk, WriteFailure};
use super::space::SpaceLimits;
use super::upkeep::Upkeep;
use faulty::{FaultyVolume, Machine};
use kvnode_protocol::replication::storage::{StorageRead, StorageWrite};
use kvnode_protocol::replication::{ReplicaState, rows};
use kvnode_support::os::clock::{Nanos, SECOND};
use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

const KB: u64 = 1024;
/// A sixty-fourth of the real ones, so that a few writes reach each.
const LIMITS: SpaceLimits = SpaceLimits {
    reserve: 64 * KB,
    min_journal_budget: 64 * KB,
    max_journal_budget: 384 * KB,
    step: 16 * KB,
    busy_slack: 512 * KB,
    idle_slack: 64 * KB,
};

/// What a store holds, or should.
type Rows = BTreeMap<Vec<u8>, Vec<u8>>;
/// One transaction's puts and, as `None`, removals.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// A key that sorts before the replica's state.
fn key(number: u64) -> Vec<u8> {
    format!("d{number:06}").into()
}

fn all_rows(disk: &dyn StorageRead) -> io::Result<Rows> {
    let mut found = Rows::new();
    disk.scan((Unbounded, Excluded(rows::STATE)), false, &mut |key, value| {
        found.insert(key.into(), value.into());
        Ok(true)
    })?;
    Ok(found)
}

/// A new store on a healthy volume.
pub(crate) fn new_disk(state: &ReplicaState) -> (Disk, FaultyVolume) {
    let volume = FaultyVolume::new(Machine::default(), 1);
    Disk::create(&volume, state).unwrap();
    (Disk::open(Arc::new(volume.clone())).unwrap(), volume)
}

/// A disk, driven as the committer drives it, on a clock that the test moves.
struct Store {
    disk: Disk,
    volume: FaultyVolume,
    upkeep: Upkeep,
    now: Nanos,
}

impl Store {
    fn new() -> Self {
        let (disk, volume) = new_disk(&ReplicaState::default());
        Self::on(disk, volume)
    }

    fn on(disk: Disk, volume: FaultyVolume) -> Self {
        Self { disk, volume, upkeep: Upkeep::new(LIMITS), now: SECOND }
    }

    fn reopened(self) -> Self {
        let Self { disk, volume, .. } = self;
        drop(disk);
        Self::on(Disk::open(Arc::new(volume.clone())).unwrap(), volume)
    }

    fn write(&mut self, changes: &Changes) -> Result<(), WriteFailure> {
        self.upkeep.note_write(self.now);
        let written = self.disk.write(self.upkeep.room(&self.disk, self.now), |batch| {
            changes.iter().try_for_each(|(key, value)| match value {
                Some(value) => batch.put(key, value),
                None => batch.remove(key),
            })
        });
        written.map(drop).inspect_err(|failure| {
            self.upkeep.note_failure(&mut self.disk, &failure.cause, self.now);
        })
    }

    fn step(&mut self) -> io::Result<bool> {
        self.upkeep.step(&mut self.disk, self.now)
    }

    fn rows(&self) -> Rows {
        self.disk.reader().read(all_rows).unwrap()
    }
}
