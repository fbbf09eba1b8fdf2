//! The layout of the store in one ordered map. The first byte of a key names its kind.
//!
//! | Key | Value |
//! |---|---|
//! | `d` key | its last three versions, newest first |
//! | `l` key | its lease |
//! | `o` dot | the row that the dot is current in |
//! | `t` millisecond, key | the uuid of a live value |
//! | `x` dot | the row of a tombstone |
//! | `y` number | a plot of graves, as JSON |
//! | `m` | the replica's state, as JSON |

use super::storage::{StorageRead, StorageWrite};
use super::version::{Content, Dot, Time, Update, Version};
use crate::uid::Uid;
use std::io;
use std::ops::Bound::{self, Excluded, Included};

pub(crate) const REVISIONS: usize = 3;
pub const STATE: &[u8] = b"m";
const VALUE: u8 = b'd';
const LEASE: u8 = b'l';
const BY_DOT: u8 = b'o';
const BY_TIME: u8 = b't';
const TOMBSTONE: u8 = b'x';
const GRAVE: u8 = b'y';

/// A key's value or its lease. Rows sort as these do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Row {
    pub lease: bool,
    pub key: std::sync::Arc<str>,
}

impl Row {
    pub fn of(update: &Update) -> Self {
        Self { lease: update.version.is_lease(), key: update.key.clone() }
    }

    fn bytes(&self) -> Vec<u8> {
        row_key(self.lease, &self.key)
    }

    fn parse(bytes: &[u8]) -> io::Result<Self> {
        let (&kind, key) = bytes.split_first().ok_or_else(damaged)?;
        Ok(Self { lease: kind == LEASE, key: text(key)?.into() })
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a row of the store is damaged")
}

fn text(bytes: &[u8]) -> io::Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| damaged())
}

fn row_key(lease: bool, key: &str) -> Vec<u8> {
    [&[if lease { LEASE } else { VALUE }], key.as_bytes()].concat()
}

fn dot_key(kind: u8, Dot { origin, seq }: Dot) -> Vec<u8> {
    [&[kind][..], &origin.0.to_be_bytes(), &seq.to_be_bytes()].concat()
}

fn time_key(ms: u64, key: &str) -> Vec<u8> {
    [&[BY_TIME][..], &ms.to_be_bytes(), key.as_bytes()].concat()
}

pub(super) fn grave_key(plot: u64) -> Vec<u8> {
    [&[GRAVE][..], &plot.to_be_bytes()].concat()
}

fn encode(versions: &[Version]) -> Vec<u8> {
    let mut out = Vec::new();
    for Version { time, rank, author_joined_ms, uuid, dot, content } in versions {
        [time.ms, time.logical, *author_joined_ms, dot.seq]
            .iter()
            .for_each(|number| out.extend(number.to_be_bytes()));
        [uuid.0, dot.origin.0].iter().for_each(|uid| out.extend(uid.to_be_bytes()));
        let holder;
        let (tag, body): (u8, &[u8]) = match content {
            Content::Put(value) => (0, value.as_bytes()),
            Content::Delete => (1, &[]),
            Content::Lease(uid) => {
                holder = uid.0.to_be_bytes();
                (2, &holder)
            }
        };
        out.extend([rank.to_be_bytes(), (body.len() as u32).to_be_bytes()].as_flattened());
        out.push(tag);
        out.extend_from_slice(body);
    }
    out
}

fn take<const N: usize>(bytes: &mut &[u8]) -> io::Result<[u8; N]> {
    bytes.split_off(..N).and_then(|head| head.try_into().ok()).ok_or_else(damaged)
}

fn decode(bytes: &mut &[u8]) -> io::Result<Version> {
    let mut number = || take(bytes).map(u64::from_be_bytes);
    let time = Time { ms: number()?, logical: number()? };
    let author_joined_ms = number()?;
    let seq = number()?;
    let mut uid = || take(bytes).map(u128::from_be_bytes).map(Uid);
    let uuid = uid()?;
    let dot = Dot { origin: uid()?, seq };
    let rank = u32::from_be_bytes(take(bytes)?);
    let length = u32::from_be_bytes(take(bytes)?);
    let [tag] = take(bytes)?;
    let mut body = bytes.split_off(..length as usize).ok_or_else(damaged)?;
    let content = match tag {
        0 => Content::Put(text(body)?.into()),
        1 => Content::Delete,
        2 => Content::Lease(Uid(u128::from_be_bytes(take(&mut body)?))),
        _ => return Err(damaged()),
    };
    Ok(Version { time, rank, author_joined_ms, uuid, dot, content })
}

fn read(disk: &dyn StorageRead, row: &[u8], most: usize) -> io::Result<Vec<Version>> {
    let mut found = Ok(Vec::new());
    disk.get(row, &mut |mut bytes| {
        found = std::iter::from_fn(|| (!bytes.is_empty()).then(|| decode(&mut bytes)))
            .take(most)
            .collect();
    })?;
    found
}

/// Newest first.
pub fn versions(disk: &dyn StorageRead, lease: bool, key: &str) -> io::Result<Vec<Version>> {
    read(disk, &row_key(lease, key), REVISIONS)
}

/// The stored version of a key's value, or of its lease.
pub fn current(disk: &dyn StorageRead, lease: bool, key: &str) -> io::Result<Option<Version>> {
    Ok(read(disk, &row_key(lease, key), 1)?.pop())
}

/// Stores a row whose current version was `before`, and keeps the indexes in step. With no
/// versions the row is removed.
pub(crate) fn store(
    disk: &mut dyn StorageWrite,
    row: &Row,
    before: Option<&Version>,
    versions: &[Version],
) -> io::Result<()> {
    let bytes = row.bytes();
    if versions.is_empty() { disk.remove(&bytes) } else { disk.put(&bytes, &encode(versions)) }?;
    if before.map(|version| version.dot) == versions.first().map(|version| version.dot) {
        return Ok(());
    }
    let indexes = |version: &Version| {
        let second = match version.content {
            Content::Put(_) => {
                Some((time_key(version.time.ms, &row.key), version.uuid.0.to_be_bytes().to_vec()))
            }
            Content::Delete => Some((dot_key(TOMBSTONE, version.dot), bytes.clone())),
            Content::Lease(_) => None,
        };
        [(dot_key(BY_DOT, version.dot), bytes.clone())].into_iter().chain(second)
    };
    before.into_iter().flat_map(indexes).try_for_each(|(key, _)| disk.remove(&key))?;
    versions
        .first()
        .into_iter()
        .flat_map(indexes)
        .try_for_each(|(key, value)| disk.put(&key, &value))
}

/// Visits current versions in the order of rows, from after `after`, until `visit` says false.
pub fn in_key_order(
    disk: &dyn StorageRead,
    after: Option<&Row>,
    mut visit: impl FnMut(Update) -> bool,
) -> io::Result<()> {
    let from = after.map_or(vec![VALUE], Row::bytes);
    disk.scan((Excluded(&from), Excluded(&[LEASE + 1])), false, &mut |row, mut bytes| {
        Ok(visit(Update { key: Row::parse(row)?.key, version: decode(&mut bytes)? }))
    })
}

/// Live values under a prefix in order of key, from after `after`, and whether more follow.
pub fn page(
    disk: &dyn StorageRead,
    prefix: &str,
    after: Option<&str>,
    limit: usize,
    max_bytes: usize,
) -> io::Result<(Vec<Update>, bool)> {
    let mut page = Vec::new();
    let mut size = 0;
    let mut more = false;
    let first = row_key(false, prefix);
    let resume = after.filter(|after| *after >= prefix).map(|after| row_key(false, after));
    let from = resume.as_deref().map_or(Included(&first[..]), Excluded);
    disk.scan((from, Bound::Unbounded), false, &mut |row, mut bytes| {
        if !row.starts_with(&first) {
            return Ok(false);
        }
        let update = Update { key: Row::parse(row)?.key, version: decode(&mut bytes)? };
        if update.version.value().is_some() {
            more = page.len() >= limit || size >= max_bytes;
            size += update.bytes();
            if !more {
                page.push(update);
            }
        }
        Ok(!more)
    })?;
    Ok((page, more))
}

fn in_dot_order(
    disk: &dyn StorageRead,
    kind: u8,
    origin: Uid,
    (low, high): (u64, u64),
    visit: &mut dyn FnMut(Update) -> bool,
) -> io::Result<()> {
    let from = dot_key(kind, Dot { origin, seq: low });
    let to = dot_key(kind, Dot { origin, seq: high });
    disk.scan((Included(&from), Included(&to)), false, &mut |_, row| {
        indexed_update(disk, row).map(&mut *visit)
    })
}

/// The current version of a row that an index names.
fn indexed_update(disk: &dyn StorageRead, row: &[u8]) -> io::Result<Update> {
    let version = read(disk, row, 1)?.pop().ok_or_else(damaged)?;
    Ok(Update { key: Row::parse(row)?.key, version })
}

/// Visits the current versions that an origin wrote in a range.
pub(crate) fn from_origin(
    disk: &dyn StorageRead,
    origin: Uid,
    range: (u64, u64),
    mut visit: impl FnMut(Update) -> bool,
) -> io::Result<()> {
    in_dot_order(disk, BY_DOT, origin, range, &mut visit)
}

/// How many versions `from_origin` would visit, up to `most`. It reads none of them.
pub(crate) fn count_from_origin(
    disk: &dyn StorageRead,
    origin: Uid,
    (low, high): (u64, u64),
    most: u64,
) -> io::Result<u64> {
    let from = dot_key(BY_DOT, Dot { origin, seq: low });
    let to = dot_key(BY_DOT, Dot { origin, seq: high });
    let mut count = 0;
    disk.scan((Included(&from), Included(&to)), false, &mut |_, _| {
        count += 1;
        Ok(count < most)
    })?;
    Ok(count.min(most))
}

pub(crate) fn tombstones(
    disk: &dyn StorageRead,
    origin: Uid,
    range: (u64, u64),
    mut visit: impl FnMut(Update) -> bool,
) -> io::Result<()> {
    in_dot_order(disk, TOMBSTONE, origin, range, &mut visit)
}

/// The next tombstones of any origin, in the order of their dots.
pub(crate) fn tombstones_after(
    disk: &dyn StorageRead,
    after: Option<Dot>,
    limit: usize,
) -> io::Result<Vec<Update>> {
    let from = after.map_or(vec![TOMBSTONE], |dot| dot_key(TOMBSTONE, dot));
    let mut found = Vec::new();
    disk.scan((Excluded(&from), Excluded(&[TOMBSTONE + 1])), false, &mut |_, row| {
        found.push(indexed_update(disk, row)?);
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// Visits the millisecond, key and uuid of live values, newest first, from below `before`
/// down to `oldest_ms`.
pub fn newest_first(
    disk: &dyn StorageRead,
    oldest_ms: u64,
    before: (u64, &str),
    mut visit: impl FnMut(u64, &str, Uid) -> bool,
) -> io::Result<()> {
    let from = time_key(oldest_ms, "");
    let to = time_key(before.0, before.1);
    if from >= to {
        return Ok(());
    }
    disk.scan((Included(&from), Excluded(&to)), true, &mut |index, mut uuid| {
        let mut rest = &index[1..];
        let ms = u64::from_be_bytes(take(&mut rest)?);
        Ok(visit(ms, text(rest)?, Uid(u128::from_be_bytes(take(&mut uuid)?))))
    })
}
