//! Writes the membership's state to the data folder, on a thread of its own, so that a slow or hung
//! disk holds up no verdict.

use super::announcer::Announcer;
use super::handle::MembershipHandle;
use crate::runtime::reporter::Reporter;
use crate::runtime::storage::HUNG_AFTER;
use crate::runtime::storage::folder::DataFolder;
use kvnode_protocol::membership::{Membership, SaveUrgency, SavedMembership};
use kvnode_protocol::note::Note;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::queue::backlog::Backlog;
use kvnode_support::thread::{self, lock};
use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const SAVE_INTERVAL: Nanos = SECOND;
/// News that is worth saving is still on its way to other members, and they need the machine more.
const SAVE_DELAY: Nanos = 200 * MS;
/// How long anything waits for a save. By then the peer has given up on its call.
const PATIENCE: Nanos = 2 * SECOND;

/// What the saver and its thread share. Saves have serial numbers, and each holds the whole state.
#[derive(Default)]
struct SaveProgress {
    /// Replaces any older state that is still waiting.
    queued: Option<SavedMembership>,
    requested: u64,
    attempted: u64,
    saved: u64,
    closed: bool,
}

/// The progress, and the signal that it has changed.
#[derive(Default)]
struct SaveQueue {
    progress: Mutex<SaveProgress>,
    changed: Condvar,
}

/// Something that must not happen before a save is on disk.
struct HeldAction {
    serial: u64,
    expires: Nanos,
    action: Box<dyn FnOnce() + Send>,
}

/// Saves urgent state at once, and the rest at most once a second.
pub(super) struct MembershipSaver {
    queue: Arc<SaveQueue>,
    thread: Option<JoinHandle<()>>,
    member: MembershipHandle,
    /// The latest save of urgent state.
    urgent_serial: u64,
    changed: bool,
    next_save: Nanos,
    held: VecDeque<HeldAction>,
}

impl MembershipSaver {
    pub(super) fn new(
        folder: Arc<DataFolder>,
        member: MembershipHandle,
        reporter: Reporter,
        unsaved_commands: Arc<Backlog>,
    ) -> io::Result<Self> {
        let queue = Arc::<SaveQueue>::default();
        let thread = thread::background("saver", {
            let queue = queue.clone();
            let member = member.clone();
            move || save_until_closed(&queue, &folder, &member, &reporter, &unsaved_commands)
        })?;
        Ok(Self {
            queue,
            thread: Some(thread),
            member,
            urgent_serial: 0,
            changed: false,
            next_save: 0,
            held: VecDeque::new(),
        })
    }

    /// `urgency` is that of the latest changes. It does not wait.
    pub(super) fn save(
        &mut self,
        membership: &Membership,
        announcer: &Announcer,
        urgency: SaveUrgency,
    ) {
        let now = clock::now();
        let mut progress = lock(&self.queue.progress);
        let failed =
            progress.attempted == progress.requested && progress.saved < progress.attempted;
        if !self.changed {
            self.next_save = self.next_save.max(now + SAVE_DELAY);
        }
        self.changed |= failed || urgency != SaveUrgency::No;
        if urgency == SaveUrgency::First || self.changed && now >= self.next_save {
            self.changed = false;
            self.next_save = now + SAVE_INTERVAL;
            let held_deaths = announcer.held_deaths();
            progress.queued = Some(SavedMembership { held_deaths, ..membership.saved(now) });
            progress.requested += 1;
            self.queue.changed.notify_all();
        }
        if urgency == SaveUrgency::First {
            self.urgent_serial = progress.requested;
        }
    }

    /// Gives the urgent state a while to reach the disk, unless the disk is already overdue.
    pub(super) fn wait(&self) {
        let patience = PATIENCE.saturating_sub(self.member.disk_wait().so_far());
        let _ = self.queue.changed.wait_timeout_while(
            lock(&self.queue.progress),
            Duration::from_nanos(patience),
            |progress| progress.attempted < self.urgent_serial,
        );
    }

    /// Runs `action` once all urgent state so far is on disk, or drops it if that fails or takes
    /// too long.
    pub(super) fn once_saved(&mut self, action: Box<dyn FnOnce() + Send>) {
        let expires = clock::now() + PATIENCE;
        self.held.push_back(HeldAction { serial: self.urgent_serial, expires, action });
        self.release();
    }

    /// Runs or drops the held actions whose fate is known.
    pub(super) fn release(&mut self) {
        let SaveProgress { attempted, saved, .. } = *lock(&self.queue.progress);
        let now = clock::now();
        while self.held.front().is_some_and(|held| held.serial <= attempted || held.expires <= now)
        {
            if let Some(held) = self.held.pop_front().filter(|held| held.serial <= saved) {
                (held.action)();
            }
        }
    }
}

impl Drop for MembershipSaver {
    fn drop(&mut self) {
        lock(&self.queue.progress).closed = true;
        self.queue.changed.notify_all();
        if let Some(thread) = self.thread.take() {
            thread::join_by(thread, Instant::now() + Duration::from_nanos(HUNG_AFTER));
        }
    }
}

fn save_until_closed(
    queue: &SaveQueue,
    folder: &DataFolder,
    member: &MembershipHandle,
    reporter: &Reporter,
    unsaved_commands: &Backlog,
) {
    let mut failing = false;
    loop {
        let idle = |progress: &mut SaveProgress| progress.queued.is_none() && !progress.closed;
        let progress = queue.changed.wait_while(lock(&queue.progress), idle);
        let mut progress = progress.unwrap_or_else(PoisonError::into_inner);
        let Some(state) = progress.queued.take() else { return };
        let serial = progress.requested;
        drop(progress);

        unsaved_commands.wait();
        let result = member.disk_wait().during(|| folder.save(&state));
        if let Some(error) = result.as_ref().err().filter(|_| !failing) {
            let text = format!("cannot save member.json: {error}; no votes until it works");
            reporter.note(Note::error("storage_failed", text));
        }
        failing = result.is_err();
        let mut progress = lock(&queue.progress);
        progress.attempted = serial;
        if !failing {
            progress.saved = serial;
        }
        drop(progress);
        queue.changed.notify_all();
        member.note_saved();
    }
}
