//! What is remembered of collected tombstones, for the sake of retired members.
//!
//! Collection does not wait for a retired member, which may still come back with writes that it
//! acknowledged. One of those may be older than a delete of its key, and must then stay dead. So
//! once any member is retired, each collected tombstone leaves a *grave*: its key's hash and its
//! time. Graves share a fixed number of plots, so they take bounded space.

use super::copy::LocalCopy;
use super::storage::{StorageRead, StorageWrite};
use super::version::{Time, Update};
use super::{ReplicaContext, rows};
use crate::checksum::Checksum;
use serde::{Deserialize, Serialize};
use std::io;

const PLOTS: u64 = 1 << 18;

/// The latest grave in a plot, and what is left of those before it.
#[derive(Default, Serialize, Deserialize)]
struct Plot(u64, Time, Time);

/// What has become of an update's key, as far as this node can tell.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    NotDeletedSince,
    DeletedSince,
    Unknown,
}

fn plot_of(disk: &dyn StorageRead, hash: u64) -> io::Result<Plot> {
    let mut plot = Ok(Plot::default());
    disk.get(&rows::grave_key(hash % PLOTS), &mut |bytes| plot = serde_json::from_slice(bytes))?;
    Ok(plot?)
}

pub(super) fn dig(disk: &mut dyn StorageWrite, tombstone: &Update) -> io::Result<()> {
    let hash = Checksum::of(tombstone.key.bytes()).bits();
    let time = tombstone.version.time;
    let plot = match plot_of(disk, hash)? {
        Plot(buried, latest, others) if buried == hash => Plot(hash, latest.max(time), others),
        Plot(_, latest, others) => Plot(hash, time, latest.max(others)),
    };
    disk.put(&rows::grave_key(hash % PLOTS), &serde_json::to_vec(&plot)?)
}

impl LocalCopy {
    /// For an update that the version vector does not cover.
    pub(super) fn fate_of(&self, context: &ReplicaContext, update: &Update) -> io::Result<Fate> {
        let time = update.version.time;
        // A version that is stored was written after any delete that is collected.
        if time > self.state.floor || rows::current(context.disk, false, &update.key)?.is_some() {
            return Ok(Fate::NotDeletedSince);
        }
        let hash = Checksum::of(update.key.bytes()).bits();
        let Plot(buried, latest, others) = plot_of(context.disk, hash)?;
        Ok(if buried == hash && time <= latest {
            Fate::DeletedSince
        } else if update.version.value().is_some()
            && time <= others.max(self.state.graves_after.unwrap_or_default())
        {
            Fate::Unknown
        } else {
            Fate::NotDeletedSince
        })
    }
}
