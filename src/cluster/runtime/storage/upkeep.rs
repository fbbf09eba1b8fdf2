//! Decides what the store does between commits: empty the journal, and give space back.

use super::disk::Disk;
use super::space::{Room, SpaceLimits, Usage, WasteGauge};
use kvnode_support::os::clock::{MS, Nanos, SECOND};
use std::io;

/// The store counts as idle after this long without a write.
const IDLE_AFTER: Nanos = SECOND;
/// A trickle of writes never ends a checkpoint, so a journal entry is moved on within twice this time.
const JOURNAL_PERIOD: Nanos = 30 * SECOND;
const SIZE_CHECK_INTERVAL: Nanos = 100 * MS;
/// The pause before upkeep that has failed is tried again.
const RETRY_AFTER: Nanos = 10 * SECOND;
/// Space counts as short for this long after a write has found none.
const LIMIT_REMEMBERED: Nanos = 30 * SECOND;

/// Whether the error says that there is no space: on the disk, in a quota or in a file-size limit.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}

/// Looks after a disk in short steps, so that no write waits long for it.
#[derive(Default)]
pub(crate) struct Upkeep {
    limits: SpaceLimits,
    waste: WasteGauge,
    last_write: Nanos,
    short_until: Nanos,
    /// Journal entries below this number have waited long enough.
    overdue_entries: u64,
    /// The same for the next period, which starts at `next_period`.
    ageing_entries: u64,
    next_period: Nanos,
    next_checkpoint: Nanos,
    next_size_check: Nanos,
    rewrite_began: Nanos,
    /// A copy did not fit, so the next attempt works in place.
    copy_failed: bool,
}

impl Upkeep {
    pub(crate) fn new(limits: SpaceLimits) -> Self {
        Self { limits, ..Default::default() }
    }

    pub(crate) fn room(&self, disk: &Disk, now: Nanos) -> Room {
        Room::new(&self.limits, disk.usage(), now < self.short_until)
    }

    pub(crate) fn note_write(&mut self, now: Nanos) {
        self.last_write = now;
    }

    pub(crate) fn note_failure(&mut self, disk: &mut Disk, error: &io::Error, now: Nanos) {
        if is_full(error) {
            self.short_until = now + LIMIT_REMEMBERED;
            if error.kind() != io::ErrorKind::FileTooLarge {
                disk.reserve.spend(now);
            }
        }
    }

    /// Takes one step, if there is any to take. True if it did, and so more may be waiting.
    pub(crate) fn step(&mut self, disk: &mut Disk, now: Nanos) -> io::Result<bool> {
        if disk.failure().is_some() {
            return Ok(false);
        }
        let usage = disk.usage();
        // A store with next to nothing in it has no need of a reserve.
        if usage.reserve_spent || usage.tree + usage.journal >= self.limits.step {
            disk.reserve.refill(self.limits.reserve, usage.pending, now);
        }
        let room = Room::new(&self.limits, usage, now < self.short_until);
        let shrinking = self.shrink(disk, usage, room, now).inspect_err(|error| {
            match disk.failure() {
                Some(_) => self.note_failure(disk, error, now),
                None => self.copy_failed = is_full(error),
            }
            self.next_size_check = now + RETRY_AFTER;
        })?;
        if shrinking {
            return Ok(true);
        }
        let is_due = self.is_checkpoint_due(disk, usage, room, now);
        if is_due {
            disk.advance_checkpoint(room.checkpoint_step).inspect_err(|error| {
                self.note_failure(disk, error, now);
                self.next_checkpoint = now + RETRY_AFTER;
            })?;
        }
        Ok(is_due)
    }

    fn is_idle(&self, now: Nanos) -> bool {
        now >= self.last_write + IDLE_AFTER
    }

    fn is_checkpoint_due(&mut self, disk: &Disk, usage: Usage, room: Room, now: Nanos) -> bool {
        let entries = disk.journal_entries();
        if now >= self.next_period {
            self.overdue_entries = std::mem::replace(&mut self.ageing_entries, entries.end);
            self.next_period = now + JOURNAL_PERIOD;
        }
        // An empty journal is numbered from 0 again when the file is reopened.
        self.overdue_entries = self.overdue_entries.min(entries.end);
        self.ageing_entries = self.ageing_entries.min(entries.end);
        let overdue = entries.start < self.overdue_entries;
        let oversized = usage.journal > 3 * room.journal_budget as u64;
        let wanted = overdue || oversized || room.short || self.is_idle(now);
        wanted && !entries.is_empty() && now >= self.next_checkpoint
    }

    /// True if it has worked on making the file smaller.
    fn shrink(
        &mut self,
        disk: &mut Disk,
        usage: Usage,
        room: Room,
        now: Nanos,
    ) -> io::Result<bool> {
        if disk.is_rewriting() {
            disk.advance_rewrite(self.limits.step as usize)?;
            if !disk.is_rewriting() {
                self.waste.learn(disk.usage(), disk.file_size().allocated);
                // Writes are slower during a copy, so they get at least as long without one.
                self.next_size_check = now + (now - self.rewrite_began).max(SIZE_CHECK_INTERVAL);
            }
            return Ok(true);
        }
        if now < self.next_size_check {
            return Ok(false);
        }
        self.next_size_check = now + SIZE_CHECK_INTERVAL;
        let allocated = disk.file_size().allocated;
        let settled = self.is_idle(now) && usage.journal == 0;
        let slack = if settled { self.limits.idle_slack } else { self.limits.busy_slack };
        let bloated = self.waste.is_bloated(usage, allocated, slack);
        let can_copy = !room.short && !self.copy_failed && usage.has_room_for_copy(&self.limits);
        if bloated && can_copy {
            self.rewrite_began = now;
            disk.start_rewrite()?;
        } else if bloated && settled
            || room.disk_is_low && self.waste.has_some_waste(usage, allocated, self.limits.step)
        {
            let forecast = disk.forecast_compaction()?;
            if forecast.frees >= allocated / 32 {
                if forecast.needs > room.certainly_free / 2 {
                    self.next_size_check = now + RETRY_AFTER;
                    return Ok(false);
                }
                disk.compact()?;
            }
            self.waste.learn(disk.usage(), disk.file_size().allocated);
            self.copy_failed = false;
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
