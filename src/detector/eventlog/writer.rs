//! The writer: drains the queues, and accounts for whatever cannot be written.

use super::output::{LogFile, PartialWrite};
use super::{Event, Identity, LogQueues, name};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::terminal::warn;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const BATCH_BYTES: usize = 64 * 1024;
/// Vital lines kept while the disk is full.
const KEPT_BYTES: usize = 4 * 1024 * 1024;
const RETRY: Nanos = 200 * MS;

/// The writer's state: the batch of lines in hand, and the count of those lost.
pub(crate) struct Writer {
    shared: Arc<LogQueues>,
    output: LogFile,
    identity: String,
    batch: Vec<u8>,
    lines: Vec<BatchLine>,
    /// Vital events taken from the queue since the last write that succeeded.
    vital_in_hand: u64,
    failing: bool,
    dropped: Dropped,
}

/// How long the writer thread may sleep after a step.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WriterPause {
    /// More is waiting.
    None,
    /// Something is to be tried again then.
    Until(Nanos),
    UntilRung,
    /// The last line is written.
    Closed,
}

/// Where one line lies in the batch.
struct BatchLine {
    bytes: Range<usize>,
    /// Whether to keep it if the write fails.
    vital: bool,
}

/// Counts of the events that a full queue or a full disk turned away.
#[derive(Default)]
struct Dropped {
    total: u64,
    /// Not yet reported in the log; `timing` counts those that may have been heartbeats.
    fresh: u64,
    timing: u64,
    next_report: Nanos,
}

impl Dropped {
    fn add(&mut self, timing: u64, bulk: u64) {
        self.total += timing + bulk;
        self.fresh += timing + bulk;
        self.timing += timing;
    }
}

impl Writer {
    pub(crate) fn new(shared: Arc<LogQueues>, output: LogFile, identity: &Identity) -> Self {
        let identity = identity.render();
        let dropped = Dropped::default();
        Self {
            shared,
            output,
            identity,
            batch: vec![],
            lines: vec![],
            vital_in_hand: 0,
            failing: false,
            dropped,
        }
    }

    /// Does what has been asked for: reopening, writing and closing.
    pub(super) fn step(&mut self) -> WriterPause {
        // Taken first, so that everything logged before the close is drained below.
        let last = self.shared.last.take();
        if self.shared.reopen.swap(false, SeqCst)
            && let Err(error) = self.output.reopen()
        {
            warn(format!("cannot reopen {}: {error}; keeping the old file", self.output.name()));
        }
        let drained = self.drain(last.is_some());
        if let Some(last) = last {
            self.finish(last);
            WriterPause::Closed
        } else if !drained {
            WriterPause::None
        } else if self.failing || self.dropped.fresh > 0 {
            WriterPause::Until(clock::now() + RETRY)
        } else {
            WriterPause::UntilRung
        }
    }

    /// Writes a bounded amount, so that a flood cannot hide a close. True if nothing is left.
    pub(super) fn drain(&mut self, closing: bool) -> bool {
        for _ in 0..if closing { 512 } else { 1 } {
            let full = self.batch.len() + BATCH_BYTES;
            while self.batch.len() < full {
                let bulk = || self.shared.bulk.take().map(|event| *event);
                let Some(event) = self.shared.timing.take().or_else(bulk) else { break };
                self.vital_in_hand += u64::from(event.vital);
                self.push(&event);
            }
            let drained = self.batch.len() < full;
            self.report_drops(closing);
            if self.vital_in_hand > 0 {
                self.shared.unsaved_commands.wait();
            }
            self.write();
            if drained {
                return true;
            }
        }
        false
    }

    fn push(&mut self, event: &Event) {
        if let Some(notice) = &event.notice {
            warn(notice);
        }
        let start = self.batch.len();
        event.render(&self.identity, &mut self.batch);
        self.lines.push(BatchLine { bytes: start..self.batch.len(), vital: event.vital });
    }

    fn report_drops(&mut self, closing: bool) {
        self.dropped.add(self.shared.timing.take_dropped(), self.shared.bulk.take_dropped());
        let Dropped { fresh, timing, next_report, total } = self.dropped;
        if fresh > 0 && !self.failing && (closing || clock::now() >= next_report) {
            let mut event =
                Event::now(name::LOG_DROPPED).number("count", fresh).number("timing", timing);
            event.vital = true;
            self.push(&event);
            self.dropped =
                Dropped { total, next_report: clock::now() + SECOND, fresh: 0, timing: 0 };
        }
    }

    fn write(&mut self) {
        let Err(PartialWrite { written, error }) = self.output.write(&self.batch) else {
            self.failing &= self.batch.is_empty() && self.dropped.fresh == 0;
            self.shared.vital_backlog.finish(std::mem::take(&mut self.vital_in_hand));
            self.batch.clear();
            self.lines.clear();
            return;
        };
        if !std::mem::replace(&mut self.failing, true) {
            let name = self.output.name();
            warn(format!("cannot write {name}: {error}; keeping verdicts, dropping other events"));
        }
        let batch = std::mem::take(&mut self.batch);
        for BatchLine { bytes, vital } in std::mem::take(&mut self.lines) {
            let start = self.batch.len();
            if bytes.end <= written {
                continue;
            } else if vital && start < KEPT_BYTES {
                self.batch.extend_from_slice(&batch[bytes]);
                self.lines.push(BatchLine { bytes: start..self.batch.len(), vital });
            } else {
                self.dropped.add(1, 0);
                self.shared.dropped.fetch_add(1, SeqCst);
            }
        }
    }

    fn finish(&mut self, last: Event) {
        let mut last = last.number("dropped", self.dropped.total);
        last.vital = true;
        self.push(&last);
        self.write();
        if self.dropped.total > 0 {
            warn(format!("{} log events were dropped", self.dropped.total));
        }
        for line in String::from_utf8_lossy(&self.batch).lines() {
            warn(format!("not written to {}: {line}", self.output.name()));
        }
        self.shared.done.ring();
    }
}
