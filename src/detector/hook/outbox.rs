//! Keeps the commands that are owed in the data folder, as `on_event/commands.jsonl`.

use super::job::Job;
use super::queue::{CommandQueue, Posting};
use crate::eventlog::{Event, Importance, Log, Sink, name};
use kvnode_support::disk::folder::LockedFolder;
use kvnode_support::disk::map_file::{Entries, LoadedMap, MapFile};
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::terminal::warn;
use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const RETRY: Nanos = SECOND;

const FOLDER: &str = "on_event";

/// It has a folder and a lock of its own, since it outlasts the role's.
fn load(data_dir: &Path) -> io::Result<LoadedMap<Job>> {
    MapFile::open(LockedFolder::open(&data_dir.join(FOLDER))?.into(), "commands")
}

/// For a node that has no command this time.
pub fn warn_of_owed_commands(data_dir: &Path) {
    let folder = data_dir.join(FOLDER);
    if folder.is_dir() && load(data_dir).is_ok_and(|loaded| !loaded.entries.is_empty()) {
        let folder = folder.display();
        warn(format!("{folder} has commands that wait for --on_event; delete it to drop them"));
    }
}

/// The file, and what it should say.
pub(super) struct Outbox {
    file: MapFile,
    owed: Entries<Job>,
    commands: Arc<CommandQueue>,
    log: Log,
}

impl Outbox {
    pub(super) fn open(data_dir: &Path, commands: Arc<CommandQueue>, log: Log) -> io::Result<Self> {
        let LoadedMap { file, entries: owed, .. } = load(data_dir)?;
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
        let job = |(key, job)| Job { key, ..job };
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
                        let job = self.commands.job(&queued);
                        let key = job.key.clone();
                        self.owed.insert(key.clone(), job);
                        unsaved += 1;
                        key
                    }
                    Posting::Started(key, process) => {
                        self.owed.entry(key.clone()).and_modify(|job| job.process = Some(process));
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
            } else if is_failing && saved.is_ok() {
                self.log.emit(Importance::Vital, Event::now("storage_recovered"));
            }
            is_failing = saved.is_err();
            if is_closing {
                if !is_failing && !self.owed.is_empty() {
                    let count = self.owed.len() as u64;
                    let text = format!("--on_event: {count} unfinished, kept for the next start");
                    let event = Event::now("on_event_deferred").number("count", count);
                    self.log.emit(Importance::Warning, event.notice(text));
                }
                return;
            } else if is_failing {
                clock::sleep_until(clock::now() + RETRY);
            } else {
                self.commands.outbox_bell.wait();
            }
        }
    }
}
