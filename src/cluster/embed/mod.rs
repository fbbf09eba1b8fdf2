//! A member, for programs that embed it.

mod follow;

pub use follow::{Change, Changes, Events, WatchError};

use super::config::MemberConfig;
use super::running::RunningMember;
use super::runtime::writer::WriteOptions;
use kvnode_detector::eventlog::Discard;
use kvnode_detector::metrics::Meter;
use kvnode_detector::sinks::Sinks;
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::MemberInfo;
use kvnode_protocol::replication::{Revision, Update, rows};
use kvnode_values::tags::Tags;
use std::collections::VecDeque;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fmt, io};

const PAGE_ENTRIES: usize = 256;
const PAGE_BYTES: usize = 1024 * 1024;

/// A member of a gossip cluster, with its copy of the store and its HTTP routes: what
/// `kvnode --role member` runs. Dropping it leaves the cluster without raising an alarm. If an
/// operator marks it as left, it refuses writes and is not ready, and should be dropped.
///
/// ```
/// use kvnode::{Member, MemberConfig, Status};
/// # let dir = std::env::temp_dir().join(format!("kvnode-doc-{}", std::process::id()));
///
/// let first = Member::start(MemberConfig::new(dir.join("1"), "127.0.0.1:0"))?;
/// first.set("colour", r#"{"name": "teal"}"#)?;
/// let changes = first.subscribe();
///
/// let second = Member::start(MemberConfig::new(dir.join("2"), "127.0.0.1:0").peers([first.local_addr()]))?;
/// assert_eq!(changes.recv()?.status, Status::Alive);
/// second.wait_until_ready(std::time::Duration::from_secs(60))?;
/// assert_eq!(second.get("colour")?.unwrap().value, r#"{"name": "teal"}"#);
/// # drop((first, second));
/// # std::fs::remove_dir_all(dir)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Member {
    running: RunningMember,
    address: SocketAddr,
    meter: Arc<Meter>,
}

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: String,
    /// JSON, exactly as it was set.
    pub value: String,
    /// Which write it came from.
    pub revision: Revision,
}

impl Entry {
    fn of(Update { key, version }: &Update) -> Self {
        let value = version.value().map_or(String::new(), |value| value.to_string());
        Self { key: key.to_string(), value, revision: Revision::of(version) }
    }
}

impl Member {
    /// Opens the data folder and starts to serve. Joining goes on in the background.
    pub fn start(config: MemberConfig) -> io::Result<Self> {
        let socket = TcpListener::bind(&config.bind)?;
        let address = socket.local_addr()?;
        let sinks = Sinks::without_log(Discard);
        let meter = sinks.meter.clone();
        let running = RunningMember::start(config, socket, sinks, false, || ())?;
        Ok(Self { running, address, meter })
    }

    /// Stops it, as dropping it does: it hands its writes to a peer, and leaves the cluster. The error
    /// says how many writes are left in the data folder alone.
    pub fn stop(mut self) -> io::Result<()> {
        self.running.leave(|| ())
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Whether it has joined and finished its first sync, and is in touch with its cluster.
    pub fn is_ready(&self) -> bool {
        self.why_not_ready().is_none()
    }

    /// What it is waiting for, or what has ended its service, in words for people.
    pub fn why_not_ready(&self) -> Option<String> {
        self.running.readiness().why_not_ready()
    }

    /// Waits until it is ready. The error says what it was still waiting for.
    pub fn wait_until_ready(&self, timeout: Duration) -> io::Result<()> {
        let started = Instant::now();
        while let Some(why) = self.why_not_ready() {
            if !self.running.membership().view().running {
                return Err(io::Error::other(why));
            } else if started.elapsed() >= timeout {
                return Err(io::Error::new(io::ErrorKind::TimedOut, why));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    /// Reads its files of tokens and certificates again. If one is bad, all the old ones stay.
    pub fn reload(&self) -> io::Result<()> {
        let outcome = self.running.reload();
        self.meter.note_reload(outcome.is_err());
        outcome.map(drop)
    }

    /// Its own entry in [`members`](Self::members), with its node key and its tags.
    pub fn info(&self) -> MemberInfo {
        let view = self.running.membership().view();
        view.member(view.me).expect("a view lists its own node").clone()
    }

    /// Replaces its tags, which then outlast a restart, and tells the other members.
    pub fn set_tags(&self, tags: Tags) -> io::Result<()> {
        self.running
            .operator()
            .ask_about_self(move |membership, now| membership.set_tags(now, tags))
    }

    /// Says that the member with this id is gone for good, which frees its leases and its vote. The
    /// error is `NotFound` for an unknown id, and `InvalidInput` for a member that is alive, or if
    /// there is no majority without it.
    pub fn retire(&self, id: &str) -> io::Result<()> {
        self.running.operator().retire(id, false)
    }

    /// Like [`retire`](Self::retire), with no need for a majority. If that member is only cut off,
    /// a conditional write can then succeed on both sides.
    pub fn retire_by_force(&self, id: &str) -> io::Result<()> {
        self.running.operator().retire(id, true)
    }

    /// Follows what happens to members from now on, restarts and changes of tags included. To miss
    /// nothing, call this before [`members`](Self::members).
    pub fn events(&self) -> Events {
        Events::new(self.running.membership().events().clone())
    }

    /// Every member that it knows of, whatever its status, itself included.
    pub fn members(&self) -> Vec<MemberInfo> {
        self.running.membership().view().members.clone()
    }

    /// Delivers another member whenever it is first seen or its status changes. The channel closes
    /// when this member stops or is marked as left, or if 8,192 changes are left unread.
    pub fn subscribe(&self) -> mpsc::Receiver<MemberInfo> {
        self.running.membership().subscribe()
    }

    /// Returns once this node has every write that any member had acknowledged before the call, so
    /// that the next read is not stale. It fails if a member is down, unless that one has left.
    pub fn catch_up(&self) -> Result<(), StoreError> {
        self.running.readiness().require_copy()?;
        self.running.store().catch_up()
    }

    /// Reads this node's copy. It fails until the first sync has ended, and once this node has left.
    pub fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        self.running.readiness().require_copy()?;
        let version = self.running.store().get(key)?;
        Ok(version.map(|version| Entry::of(&Update { key: key.into(), version })))
    }

    /// Stores any JSON up to 1 MiB. It is on disk when this returns: here, or at the key's
    /// leaseholder if it has one.
    pub fn set(&self, key: &str, json: &str) -> Result<Revision, StoreError> {
        self.set_with(key, json, WriteOptions::new())
    }

    /// Like [`set`](Self::set), with a lease or a condition.
    ///
    /// ```
    /// use kvnode::{Member, MemberConfig, StoreError, WriteOptions};
    /// # let dir = std::env::temp_dir().join(format!("kvnode-doc-with-{}", std::process::id()));
    /// # let member = Member::start(MemberConfig::new(&dir, "127.0.0.1:0"))?;
    ///
    /// let first = member.set_with("count", "0", WriteOptions::new().if_absent())?;
    /// member.set_with("count", "1", WriteOptions::new().if_match(&first))?;
    /// let stale = member.set_with("count", "1", WriteOptions::new().if_match(&first));
    /// assert_eq!(stale, Err(StoreError::ConditionFailed));
    /// # drop(member);
    /// # std::fs::remove_dir_all(dir)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_with(
        &self,
        key: &str,
        json: &str,
        options: WriteOptions,
    ) -> Result<Revision, StoreError> {
        let written = self.running.writer().write(key, Some(json), options)?;
        let revision = written.and_then(|written| {
            written.updates.first().map(|update| Revision::of(&update.version))
        });
        revision.ok_or(StoreError::OutcomeUnknown("the leaseholder's answer made no sense".into()))
    }

    /// False if the key had no value.
    pub fn delete(&self, key: &str) -> Result<bool, StoreError> {
        self.delete_with(key, WriteOptions::new())
    }

    /// Like [`delete`](Self::delete), with a lease or a condition.
    pub fn delete_with(&self, key: &str, options: WriteOptions) -> Result<bool, StoreError> {
        Ok(self.running.writer().write(key, None, options)?.is_some())
    }

    /// [Catches up](Self::catch_up), deletes the keys under `prefix`, which may not be empty, and counts them.
    /// It is not atomic: an error after the first delete is [`StoreError::OutcomeUnknown`].
    pub fn delete_prefix(&self, prefix: &str) -> Result<u64, StoreError> {
        self.running.writer().delete_prefix(prefix, false)
    }

    /// The node key of the member that a key's writes go through, if it has one.
    pub fn leaseholder(&self, key: &str) -> Result<Option<u32>, StoreError> {
        self.running.writer().leaseholder(key)
    }

    /// Follows the changes under `prefix` from now on, in the order in which they reach this node.
    /// To miss nothing, call this before [`scan`](Self::scan).
    pub fn watch(&self, prefix: &str) -> Changes<'_> {
        Changes::new(self.running.store(), prefix)
    }

    /// The entries whose keys start with `prefix`, in order. It reads a page at a time, so it is
    /// not a snapshot: it may or may not see writes that are made meanwhile.
    pub fn scan(&self, prefix: &str) -> Entries<'_> {
        Entries {
            member: self,
            prefix: prefix.into(),
            after: None,
            page: VecDeque::new(),
            ended: false,
        }
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member").field("address", &self.address).finish_non_exhaustive()
    }
}

/// What [`Member::scan`] returns.
#[derive(Debug)]
pub struct Entries<'a> {
    member: &'a Member,
    prefix: String,
    after: Option<String>,
    page: VecDeque<Entry>,
    ended: bool,
}

impl Iterator for Entries<'_> {
    type Item = Result<Entry, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.is_empty() && !self.ended {
            if let Err(error) = self.member.running.readiness().require_copy() {
                self.ended = true;
                return Some(Err(error));
            }
            let page = self.member.running.store().read(|disk| {
                rows::page(disk, &self.prefix, self.after.as_deref(), PAGE_ENTRIES, PAGE_BYTES)
            });
            self.ended = !page.as_ref().is_ok_and(|(_, more)| *more);
            match page {
                Ok((updates, _)) => self.page = updates.iter().map(Entry::of).collect(),
                Err(error) => return Some(Err(StoreError::of(error))),
            }
            self.after = self.page.back().map(|last| last.key.clone());
        }
        self.page.pop_front().map(Ok)
    }
}
