//! The data folder: `member.json` (identity and known peers), `store.redb`, and a lock.
//! A folder that is newer or damaged is refused, never reset.

use super::disk::{Disk, STORE};
use super::migration;
use super::volume::Directory;
use kvnode_protocol::counter::MAX_COUNT;
use kvnode_protocol::membership::SavedMembership;
use kvnode_protocol::replication::ReplicaState;
use kvnode_protocol::uid::Uid;
use kvnode_support::disk::folder::LockedFolder;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

const FORMAT: u64 = 2;
const IDENTITY: &str = "member.json";
const IDENTITY_DRAFT: &str = "member.new";
const LEADER_TABLE: &str = "workers.jsonl";

/// The contents of `member.json`.
#[derive(Serialize, Deserialize)]
struct IdentityFile<T> {
    format: u64,
    member: T,
}

/// A data folder that this process has locked. Every thread that writes to it holds one of these,
/// so a thread that is stuck on the disk keeps the next process out.
pub(crate) struct DataFolder(LockedFolder);

/// A locked data folder, with what it holds.
pub(crate) struct OpenedFolder {
    pub folder: DataFolder,
    pub saved: SavedMembership,
    pub disk: Disk,
}

fn damaged(name: &str, why: impl std::fmt::Display) -> io::Error {
    let advice =
        "Nothing was removed. Move the folder away to join as a new member, and retire the old one";
    io::Error::new(io::ErrorKind::InvalidData, format!("{name} is damaged: {why}. {advice}"))
}

/// Calls it damage only if it is. A quota, a limit or a failing disk leaves the file as it was.
fn store_error(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::NotFound => damaged(STORE, error),
        kind => io::Error::new(kind, format!("{STORE}: {error}")),
    }
}

fn identity_error(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{IDENTITY}: {error}"))
}

/// From the kernel's generator, because two nodes must never draw the same.
fn random_uid() -> io::Result<Uid> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(Uid(u128::from_be_bytes(bytes)))
}

impl DataFolder {
    pub(crate) fn open(path: &Path) -> io::Result<OpenedFolder> {
        Self::lock_and_load(path).map_err(|error| {
            io::Error::new(error.kind(), format!("data folder {}: {error}", path.display()))
        })
    }

    fn lock_and_load(path: &Path) -> io::Result<OpenedFolder> {
        if path.join(LEADER_TABLE).exists() {
            let why =
                format!("it is a leader's folder, with {LEADER_TABLE}; give the member its own");
            return Err(io::Error::other(why));
        }
        let locked = LockedFolder::open(path)?;
        let directory = Arc::new(Directory(path.into()));
        let identity = match fs::read(path.join(IDENTITY)) {
            Ok(bytes) => Some(read_identity(&bytes)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(identity_error(error)),
        };
        let is_spent = identity.as_ref().is_some_and(|saved| saved.spent);
        if is_spent && path.join(STORE).try_exists()? {
            fs::remove_file(path.join(STORE))?;
        }
        // The store comes first and whole, so a crash in between leaves an empty one and no more.
        if (identity.is_none() || is_spent) && !path.join(STORE).try_exists()? {
            Disk::create(&*directory, &ReplicaState::new(random_uid()?))?;
        }
        let disk = Disk::open(directory.clone()).map_err(store_error)?;
        let state = disk.reader().read(ReplicaState::load).map_err(store_error)?;
        let folder = Self(locked);
        let saved = match identity {
            Some(spent) if is_spent => {
                let saved = spent.successor(state.owner);
                folder.save(&saved).map_err(identity_error)?;
                saved
            }
            Some(saved) if saved.uid == state.owner => saved,
            Some(_) => {
                return Err(damaged(STORE, format!("it belongs to another node than {IDENTITY}")));
            }
            None if state == ReplicaState::new(state.owner) => {
                // Before any write, since a store that has data and no identity is damaged.
                let saved = SavedMembership { uid: state.owner, ..Default::default() };
                folder.save(&saved).map_err(identity_error)?;
                saved
            }
            None => return Err(damaged(IDENTITY, "it is missing")),
        };
        Ok(OpenedFolder { folder, saved, disk })
    }

    /// Replaces `member.json` atomically. One thread at a time may save.
    pub(crate) fn save(&self, member: &SavedMembership) -> io::Result<()> {
        let contents = serde_json::to_vec(&IdentityFile { format: FORMAT, member })?;
        self.0.replace(IDENTITY, IDENTITY_DRAFT, &contents).map(drop)
    }
}

fn read_identity(bytes: &[u8]) -> io::Result<SavedMembership> {
    /// The one field that every data format has.
    #[derive(Deserialize)]
    struct Head {
        format: u64,
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let Head { format } =
        serde_json::from_slice(bytes).map_err(|error| damaged(IDENTITY, error))?;
    if format > FORMAT {
        let why = format!(
            "it has data format {format}, and this kvnode reads up to {FORMAT}; upgrade kvnode. Nothing was changed"
        );
        return Err(io::Error::new(io::ErrorKind::Unsupported, why));
    }
    let IdentityFile::<Value> { mut member, .. } =
        serde_json::from_slice(bytes).map_err(|error| damaged(IDENTITY, error))?;
    if format == 1 {
        migration::from_format_1(&mut member);
    }
    let member: SavedMembership =
        serde_json::from_value(member).map_err(|error| damaged(IDENTITY, error))?;
    let sound =
        member.generation < MAX_COUNT - 1 && member.peers.iter().all(|peer| peer.is_sound());
    if sound { Ok(member) } else { Err(damaged(IDENTITY, "a counter is out of range")) }
}
