//! Decides when the membership's state is written to the data folder.

use crate::base::{notifier::Notifier, thread::Delivery};
use crate::cluster::protocol::membership::{Membership, SaveUrgency, SavedMembership};
use crate::cluster::protocol::note::Note;
use crate::cluster::runtime::reporter::Reporter;
use crate::cluster::runtime::storage::folder::DataFolder;
use crate::os::clock::{self, Nanos, SECOND};
use std::io;
use std::sync::Arc;

const SAVE_INTERVAL: Nanos = SECOND;
const QUEUED_SAVES: usize = 64;

/// A save that waits for the background thread.
struct QueuedSave {
    serial: u64,
    state: SavedMembership,
}

/// Saves urgent state at once. The rest is saved in the background, at most once a second, so that
/// a slow disk does not hold up a verdict.
pub(crate) struct MembershipSaver {
    folder: Arc<DataFolder>,
    reporter: Reporter,
    background: Notifier<QueuedSave>,
    serial: u64,
    unsaved: SaveUrgency,
    next_save: Nanos,
}

impl MembershipSaver {
    pub(crate) fn new(folder: Arc<DataFolder>, reporter: Reporter) -> io::Result<Self> {
        let target = folder.clone();
        let background = Notifier::start(
            QUEUED_SAVES,
            Delivery::Background,
            move |QueuedSave { serial, state }| {
                // A failure loses only the latest news of peers, and the next save tries again.
                let _ = target.save(serial, &state);
            },
        )?;
        Ok(Self { folder, reporter, background, serial: 0, unsaved: SaveUrgency::No, next_save: 0 })
    }

    /// `urgency` is that of the latest changes. False while urgent state is not on disk.
    pub(crate) fn save(&mut self, membership: &Membership, urgency: SaveUrgency) -> bool {
        let now = clock::now();
        self.unsaved = self.unsaved.max(urgency);
        let due = urgency == SaveUrgency::First || now >= self.next_save;
        if self.unsaved != SaveUrgency::No && due {
            let state = membership.saved(now);
            self.serial += 1;
            self.next_save = now + SAVE_INTERVAL;
            if self.unsaved == SaveUrgency::Soon {
                self.background.push(QueuedSave { serial: self.serial, state });
                self.background.flush();
            } else if let Err(error) = self.folder.save(self.serial, &state) {
                if urgency == SaveUrgency::First {
                    let text = format!("cannot save member.json: {error}; no votes until it works");
                    self.reporter.note(Note::error("storage_failed", text));
                }
                return false;
            }
            self.unsaved = SaveUrgency::No;
        }
        self.unsaved != SaveUrgency::First
    }

    /// The last save, as the member stops.
    pub(crate) fn finish(&self, membership: &Membership) {
        let _ = self.folder.save(self.serial + 1, &membership.saved(clock::now()));
    }
}
