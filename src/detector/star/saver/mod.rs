//! Keeps a leader's table in its data folder, on a background thread.

mod inbox;
mod ledger;

pub(crate) use inbox::SaverInbox;

use super::table::{EndedRuns, KnownWorkers, Listing};
use crate::eventlog::{Event, Importance, Sink};
use inbox::{HUNG_AFTER, Posting, QUEUED_CHANGES};
use kvnode_support::disk::folder::LockedFolder;
use kvnode_support::disk::map_file::{LoadedMap, MapFile};
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::queue::backlog::Backlog;
use kvnode_support::terminal::warn;
use kvnode_support::thread;
use ledger::{Counts, Ledger};
use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The least time between two saves, and between two looks at the consumers of verdicts.
const PACE: Nanos = 10 * MS;
const RETRY: Nanos = SECOND;
const MEMBER_FILES: [&str; 2] = ["member.json", "store.redb"];
/// How long a stopping saver waits for verdicts to be delivered.
const LAST_VERDICTS_WAIT: Nanos = SECOND;

/// Where verdicts go. The saver forgets no worker before its verdict has reached them all.
pub struct VerdictConsumers {
    pub backlogs: Vec<Arc<Backlog>>,
    /// Synced first, so that a power cut cannot take a verdict from both files.
    pub log_path: Option<PathBuf>,
}

impl VerdictConsumers {
    fn counts(&self, count: fn(&Backlog) -> u64) -> Counts {
        self.backlogs.iter().map(|backlog| count(backlog)).collect()
    }

    fn sync_log(&self) {
        if let Some(path) = self.log_path.as_ref().filter(|path| path.is_file()) {
            let _ = File::open(path).and_then(|log| log.sync_data());
        }
    }
}

/// A data folder that has been read, and the saver's state once it runs.
pub struct Saver {
    inbox: Arc<SaverInbox>,
    file: MapFile,
    ledger: Ledger,
    dismissals: Dismissals,
    consumers: VerdictConsumers,
    events: Arc<dyn Sink>,
    /// How far the consumers had got at the last look.
    delivered: Counts,
    log_is_unsynced: bool,
    missed_changes: bool,
    /// Whether a failure has been warned of since the last good save.
    warned: bool,
}

/// The runs that the leader has given up, so that it can tell them after a restart too.
struct Dismissals {
    file: MapFile,
    runs: EndedRuns,
    changed: HashSet<Arc<str>>,
}

/// The saver's thread.
pub struct RunningSaver {
    inbox: Arc<SaverInbox>,
    thread: JoinHandle<()>,
}

impl Saver {
    /// Locks and reads the folder. It waits for as long as the disk takes, with a warning.
    pub fn open(
        folder: &Path,
        max_workers: usize,
        consumers: VerdictConsumers,
        events: Arc<dyn Sink>,
    ) -> io::Result<Self> {
        let (LoadedMap { file, entries: workers, torn_line }, dismissals) = load(folder)?;
        let mut loaded = Event::now("workers_remembered").number("count", workers.len() as u64);
        let mut importance = Importance::Info;
        if let Some(line) = torn_line {
            importance = Importance::Warning;
            loaded = loaded.notice(format!(
                "the table in {} ends in an unfinished line, {line}, whose changes are left out",
                folder.display()
            ));
        }
        events.emit(importance, loaded);
        Ok(Self {
            inbox: Arc::new(SaverInbox::new(folder.into())),
            file,
            delivered: consumers.counts(Backlog::finished),
            ledger: Ledger::new(workers, max_workers),
            dismissals,
            consumers,
            events,
            log_is_unsynced: false,
            missed_changes: false,
            warned: false,
        })
    }

    pub(super) fn inbox(&self) -> Arc<SaverInbox> {
        self.inbox.clone()
    }

    pub(super) fn workers(&self) -> KnownWorkers {
        self.ledger.workers.clone()
    }

    pub(super) fn dismissed(&self) -> EndedRuns {
        self.dismissals.runs.clone()
    }

    /// `list` copies the table that feeds the inbox.
    pub(super) fn start(
        self,
        list: impl Fn() -> Option<Arc<Listing>> + Send + 'static,
    ) -> io::Result<RunningSaver> {
        let inbox = self.inbox();
        Ok(RunningSaver { inbox, thread: thread::background("saver", move || self.run(list))? })
    }

    fn run(mut self, list: impl Fn() -> Option<Arc<Listing>>) {
        let mut give_up_at = None;
        let mut retry_at = 0;
        loop {
            let now = clock::now();
            // Read first, so that every change from before the stop is taken below.
            if self.inbox.stopping.load(SeqCst) && give_up_at.is_none() {
                (give_up_at, retry_at) = (Some(now + LAST_VERDICTS_WAIT), 0);
            }
            let drained = self.take_changes(&list);
            let unsaved = self.file.is_stale()
                || self.dismissals.file.is_stale()
                || !self.ledger.changed.is_empty()
                || !self.dismissals.changed.is_empty();
            if unsaved && now >= retry_at && !self.save() {
                retry_at = clock::now() + RETRY;
            }
            let settled =
                drained && !self.warned && !self.file.is_stale() && !self.ledger.is_withholding();
            match give_up_at {
                Some(at) if settled || now >= at => return,
                None if settled => self.inbox.wake.wait(),
                _ => {}
            }
            clock::sleep_until(now + PACE);
        }
    }

    /// False if more may be waiting.
    fn take_changes(&mut self, list: impl Fn() -> Option<Arc<Listing>>) -> bool {
        // In this order, the changes that follow a listing have no gap.
        self.missed_changes |= self.inbox.changes.take_dropped() > 0;
        let waiting = std::iter::from_fn(|| self.inbox.changes.take());
        let changes: Vec<_> = waiting.take(QUEUED_CHANGES).collect();
        let drained = changes.len() < QUEUED_CHANGES;
        let queued = self.consumers.counts(Backlog::queued);
        let mut look_again = !changes.is_empty();
        for Posting { change, dismissed_run, at_ms } in changes {
            self.ledger.take(change, &queued);
            if let Some(run) = dismissed_run {
                let Dismissals { runs, changed, .. } = &mut self.dismissals;
                changed.extend(runs.add(run.clone(), at_ms).into_iter().chain([run]));
            }
        }
        if self.missed_changes
            && let Some(listing) = list()
        {
            self.ledger.catch_up(&listing, &self.consumers.counts(Backlog::queued));
            (self.missed_changes, look_again) = (false, true);
        }
        let delivered = self.consumers.counts(Backlog::finished);
        self.log_is_unsynced |= delivered != self.delivered;
        if look_again || delivered != self.delivered {
            self.ledger.release(&delivered);
            self.delivered = delivered;
        }
        if self.file.is_stale() {
            // It will be written whole.
            self.ledger.changed.clear();
        }
        drained && !self.missed_changes
    }

    fn save(&mut self) -> bool {
        let write = || {
            if std::mem::take(&mut self.log_is_unsynced) {
                self.consumers.sync_log();
            }
            let Dismissals { file, runs, changed } = &mut self.dismissals;
            let first = file.save(&runs.at_ms, std::mem::take(changed));
            first
                .and(self.file.save(&self.ledger.workers, std::mem::take(&mut self.ledger.changed)))
        };
        let result = self.inbox.on_disk(write, &mut self.warned);
        let warned = std::mem::replace(&mut self.warned, result.is_err());
        match &result {
            Ok(()) if warned => {
                self.events.emit(Importance::Vital, Event::now("storage_recovered"))
            }
            Err(error) if !warned => {
                self.events.emit(Importance::Vital, self.inbox.failure(clock::stamp(), error));
            }
            _ => {}
        }
        result.is_ok()
    }
}

/// A folder that is in use or a member's is refused.
fn read(path: &Path) -> io::Result<(LoadedMap<Option<u64>>, Dismissals)> {
    if let Some(name) = MEMBER_FILES.iter().find(|name| path.join(name).exists()) {
        let why = format!("it is a member's folder, with {name}; give the leader its own");
        return Err(io::Error::other(why));
    }
    let folder = Arc::new(LockedFolder::open(path)?);
    let LoadedMap { file, entries, .. } = MapFile::open(folder.clone(), "dismissed")?;
    let dismissals = Dismissals { file, runs: EndedRuns::new(entries), changed: HashSet::new() };
    Ok((MapFile::open(folder, "workers")?, dismissals))
}

fn load(folder: &Path) -> io::Result<(LoadedMap<Option<u64>>, Dismissals)> {
    let done = Bell::new();
    let warn_if_slow = || {
        if !done.wait_until(clock::now() + HUNG_AFTER) {
            warn(format!("still waiting for the disk to read {}", folder.display()));
        }
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, warn_if_slow)?;
        let loaded = read(folder);
        done.ring();
        loaded
    })
}

impl RunningSaver {
    /// Saves what is left, unless the disk is hung.
    pub fn stop(self) {
        self.inbox.stopping.store(true, SeqCst);
        self.inbox.wake.ring();
        let patience = Duration::from_nanos(LAST_VERDICTS_WAIT + HUNG_AFTER);
        thread::join_by(self.thread, Instant::now() + patience);
        if self.inbox.is_on_disk() {
            warn(format!("stopping without the last changes to {}", self.inbox.folder.display()));
        }
    }
}
