//! The JSONL log. Any thread hands over events without waiting; a writer thread does the I/O.

mod event;
pub mod name;
mod output;
mod threads;
mod writer;

pub use event::{Event, Identity};

use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{self, SECOND};
use kvnode_support::queue::backlog::Backlog;
use kvnode_support::queue::mailbox::Mailbox;
use kvnode_support::thread::Delivery;
use kvnode_values::level::Level;
use output::LogFile;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Events other than verdicts that may wait for the disk, at the least.
const ROUTINE_SLOTS: usize = 1024;
/// Client-driven events that may wait for the disk.
const BULK_SLOTS: usize = 16_384;

/// How much an event matters: the level at which it is written, and what may crowd it out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Importance {
    /// A verdict or an error. Always written, never crowded out, and kept through a full disk.
    Vital,
    /// Something an operator should look at.
    Warning,
    /// A change of state.
    Info,
    /// Recurs with every ping.
    Heartbeat,
    /// Clients can cause it at any rate.
    Bulk,
}

/// Where events go. Timing threads call this, so it must never block.
pub trait Sink: Send + Sync {
    /// Takes a place in the order of events, without the system call that wakes the consumer.
    fn record(&self, importance: Importance, event: Event);

    fn flush(&self);

    fn emit(&self, importance: Importance, event: Event) {
        self.record(importance, event);
        self.flush();
    }
}

/// The sink of a detector that has no log.
pub struct Discard;

impl Sink for Discard {
    fn record(&self, _: Importance, _: Event) {}

    fn flush(&self) {}
}

/// What a log writes, and how much may wait for it.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub level: Level,
    /// The level of heartbeat events: they are the pair's product, and noise to other roles.
    pub heartbeats: Level,
    /// How many verdicts may wait for a slow disk.
    pub vital_slots: usize,
    pub delivery: Delivery,
}

/// What the handles and the writer thread share.
struct LogQueues {
    options: Options,
    timing: Mailbox<Event>,
    bulk: Mailbox<Box<Event>>,
    vital_backlog: Arc<Backlog>,
    unsaved_commands: Arc<Backlog>,
    /// Events lost to a full queue or a full disk.
    dropped: AtomicU64,
    wake: Bell,
    unflushed: AtomicBool,
    standby_wake: Bell,
    /// Whether a vital event is among the unflushed.
    vital_unflushed: AtomicBool,
    reopen: AtomicBool,
    /// Holds the last event, once the log is closing.
    last: Mailbox<Event>,
    done: Bell,
}

/// A handle to the log; clones share one writer.
#[derive(Clone)]
pub struct Log(Arc<LogQueues>);

impl Log {
    /// Appends to `path`, or to stdout.
    pub fn open(path: Option<&Path>, identity: &Identity, options: Options) -> io::Result<Self> {
        let output = LogFile::open(path)?;
        let shared = Arc::new(LogQueues {
            timing: Mailbox::new(ROUTINE_SLOTS.max(options.vital_slots) + options.vital_slots),
            options,
            bulk: Mailbox::new(BULK_SLOTS),
            vital_backlog: Arc::default(),
            unsaved_commands: Arc::default(),
            dropped: 0.into(),
            wake: Bell::new(),
            unflushed: AtomicBool::new(false),
            standby_wake: Bell::new(),
            vital_unflushed: AtomicBool::new(false),
            reopen: AtomicBool::new(false),
            last: Mailbox::new(1),
            done: Bell::new(),
        });
        let writer = writer::Writer::new(shared.clone(), output, identity);
        threads::start(&shared, writer)?;
        Ok(Self(shared))
    }

    pub fn is_debug(&self) -> bool {
        self.0.options.level == Level::Debug
    }

    /// Counts the vital events, and those of them that have been written.
    pub fn backlog(&self) -> Arc<Backlog> {
        self.0.vital_backlog.clone()
    }

    /// Counts the commands on their way to the data folder. A verdict's line waits for them, so that a
    /// verdict in the log has its command kept, whenever the node is killed.
    pub fn unsaved_commands(&self) -> Arc<Backlog> {
        self.0.unsaved_commands.clone()
    }

    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(SeqCst)
    }

    /// Opens the path again, after the file was rotated away.
    pub fn reopen(&self) {
        self.0.reopen.store(true, SeqCst);
        self.0.wake.ring();
    }

    /// Writes what is queued and then `last`. False if the disk did not answer in time.
    pub fn close(&self, last: Event) -> bool {
        self.0.last.post(last, &self.0.wake);
        self.0.done.wait_until(clock::now() + 3 * SECOND)
    }
}

impl Sink for Log {
    fn record(&self, importance: Importance, mut event: Event) {
        let LogQueues { options, timing, bulk, .. } = &*self.0;
        let level = match importance {
            Importance::Vital => Level::Error,
            Importance::Warning => Level::Warn,
            Importance::Info | Importance::Bulk => Level::Info,
            Importance::Heartbeat => options.heartbeats,
        };
        event.vital = importance == Importance::Vital;
        let queued = match importance {
            _ if level < options.level => return,
            Importance::Vital => {
                let queued = timing.put_after(event, 0, || self.0.vital_backlog.enter());
                self.0.vital_unflushed.store(true, SeqCst);
                queued
            }
            Importance::Bulk => bulk.put(Box::new(event), 0),
            _ => timing.put(event, options.vital_slots),
        };
        if !queued {
            self.0.dropped.fetch_add(1, SeqCst);
        }
        self.0.unflushed.store(true, SeqCst);
    }

    fn flush(&self) {
        if self.0.unflushed.swap(false, SeqCst) {
            self.0.wake.ring();
            if self.0.vital_unflushed.swap(false, SeqCst) {
                self.0.standby_wake.ring();
            }
        }
    }
}
