//! Keeps the commands that are owed in the data folder, as `on_event/commands.jsonl`.

use super::job::{Job, Variables};
use super::queue::{CommandQueue, Posting};
use crate::base::folder::LockedFolder;
use crate::base::map_file::{Entries, LoadedMap, MapFile};
use crate::eventlog::{Event, Importance, Log, Sink, name};
use crate::os::clock::{self, Nanos, SECOND};
use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const RETRY: Nanos = SECOND;

/// The file, and what it should say.
pub(super) struct Outbox {
    file: MapFile,
    owed: Entries<Variables>,
    commands: Arc<CommandQueue>,
    log: Log,
}

impl Outbox {
    /// It has a folder and a lock of its own, since it outlasts the role's.
    pub(super) fn open(data_dir: &Path, commands: Arc<CommandQueue>, log: Log) -> io::Result<Self> {
        let folder = LockedFolder::open(&data_dir.join("on_event"))?;
        let LoadedMap { file, entries: owed, .. } = MapFile::open(folder.into(), "commands")?;
        let last_key = owed.keys().filter_map(|key| key.parse::<u64>().ok()).max();
        commands.first_key.store(last_key.map_or(0, |last| last + 1), SeqCst);
        if !owed.is_empty() {
            let event = Event::now("on_event_resumed").number("count", owed.len() as u64);
            log.emit(Importance::Info, event);
        }
        Ok(Self { file, owed, commands, log })
    }

    /// In the order in which they are to run.
    pub(super) fn owed(&self) -> Vec<Job> {
        let job = |(key, variables)| Job { key, variables };
        let mut jobs: Vec<_> = self.owed.clone().into_iter().map(job).collect();
        jobs.sort_by(|a, b| a.key.cmp(&b.key));
        jobs
    }

    pub(super) fn run(mut self) {
        let (mut unsaved, mut is_failing) = (0, false);
        loop {
            let is_closing = self.commands.is_outbox_closing.load(SeqCst);
            let mut changed = HashSet::new();
            while let Some(posting) = self.commands.to_keep.take() {
                changed.insert(match posting {
                    Posting::Owed(queued) => {
                        let Job { key, variables } = self.commands.job(&queued);
                        self.owed.insert(key.clone(), variables);
                        unsaved += 1;
                        key
                    }
                    Posting::Ended(key) => {
                        self.owed.remove(&key);
                        key
                    }
                });
            }
            let saved = self.file.save(&self.owed, changed);
            if let Some(backlog) = self.commands.unsaved.as_ref().filter(|_| saved.is_ok()) {
                backlog.finish(std::mem::take(&mut unsaved));
            }
            if let Some(error) = saved.as_ref().err().filter(|_| !is_failing) {
                let text =
                    format!("cannot keep the --on_event commands in the data folder: {error}");
                self.log.emit(Importance::Vital, Event::now(name::STORAGE_FAILED).notice(text));
            }
            is_failing = saved.is_err();
            if is_closing {
                return;
            } else if is_failing {
                clock::sleep_until(clock::now() + RETRY);
            } else {
                self.commands.outbox_bell.wait();
            }
        }
    }
}
