//! How much room the store has, and when its file is worth shrinking. Pure arithmetic.

const MB: u64 = 1024 * 1024;
/// A put may need this many times its size: a row keeps three versions, pages are sized in powers
/// of two, and the old row stays until the commit.
const PUT_FACTOR: u64 = 8;
/// Moving a small change into the tree rewrites whole pages, of up to this many times its size.
const CHECKPOINT_FACTOR: u64 = 128;

/// The sizes that steer the use of space, in bytes. Tests scale them down.
#[derive(Clone, Copy)]
pub(crate) struct SpaceLimits {
    /// Left free, so that redb seldom meets a full disk itself. As much again is set aside.
    pub reserve: u64,
    pub min_journal_budget: u64,
    pub max_journal_budget: u64,
    /// How much one step of upkeep moves.
    pub step: u64,
    /// Waste that is left alone while writes go on, since they will soon use it again.
    pub busy_slack: u64,
    pub idle_slack: u64,
}

impl Default for SpaceLimits {
    fn default() -> Self {
        Self {
            reserve: 4 * MB,
            min_journal_budget: 4 * MB,
            max_journal_budget: 24 * MB,
            step: MB,
            busy_slack: 32 * MB,
            idle_slack: 4 * MB,
        }
    }
}

/// What the store holds, and what its disk has left, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    /// Keys and values in the tree.
    pub tree: u64,
    pub journal: u64,
    /// The changes that have yet to go into the tree, by their size in memory.
    pub pending: u64,
    pub free: u64,
    pub reserve_spent: bool,
}

/// What the next transaction may do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    /// Space is running out: take one job at a time, and use as little as possible.
    pub short: bool,
    /// A smaller file would help.
    pub(super) disk_is_low: bool,
    pub free: u64,
    /// Less than `free` once a limit has been met that free space does not show.
    pub(super) certainly_free: u64,
    /// What is free beyond the reserve and what the journal will need.
    spare: u64,
    /// A checkpoint must end within this much journal, and the journal holds two checkpoints.
    pub(super) journal_budget: usize,
    /// How much of the journal one step of upkeep may flush.
    pub(super) checkpoint_step: usize,
}

impl Room {
    /// `hit_limit` says that a write has lately found no space, whatever `usage` claims. Free
    /// space does not show a quota.
    pub(super) fn new(limits: &SpaceLimits, usage: Usage, hit_limit: bool) -> Self {
        let free_for_puts = if usage.reserve_spent { 0 } else { usage.free };
        let spare = free_for_puts.saturating_sub(limits.reserve + 2 * usage.pending);
        let budget = (usage.tree / 2).clamp(limits.min_journal_budget, limits.max_journal_budget);
        let limited = hit_limit || usage.reserve_spent;
        let certainly_free = if limited { usage.free.min(limits.reserve) } else { usage.free };
        let checkpoint_step =
            (certainly_free / CHECKPOINT_FACTOR).clamp(limits.step / 256, limits.step);
        // Early enough that the largest put or page is never refused while nothing is given back.
        let disk_is_low = spare < 4 * limits.reserve;
        Self {
            short: hit_limit || disk_is_low,
            disk_is_low,
            free: usage.free,
            certainly_free,
            spare,
            journal_budget: budget.min(usage.free / 4) as usize,
            checkpoint_step: checkpoint_step as usize,
        }
    }

    /// Whether puts of this size in all may be taken.
    pub(crate) fn fits(&self, bytes: usize) -> bool {
        PUT_FACTOR * bytes as u64 <= self.spare
    }
}

/// Remembers how small the file last became. How tightly rows pack depends on their sizes, and
/// shrinking a file that is as small as it gets would go on for ever.
#[derive(Default)]
pub(super) struct WasteGauge {
    packed_tree: u64,
    packed_file: u64,
}

impl WasteGauge {
    /// `allocated` is the file's size on disk, just after it was shrunk.
    pub(super) fn learn(&mut self, usage: Usage, allocated: u64) {
        self.packed_tree = usage.tree;
        self.packed_file = allocated.saturating_sub(usage.journal);
    }

    fn waste(&self, usage: Usage, allocated: u64) -> u64 {
        let packed = match usage.tree.checked_sub(self.packed_tree) {
            Some(grown) => self.packed_file + grown,
            None => (self.packed_file as f64 * usage.tree as f64 / self.packed_tree as f64) as u64,
        };
        allocated.saturating_sub(packed + usage.journal.min(usage.pending))
    }

    /// Whether the file is so much larger than its data that it should be shrunk.
    pub(super) fn is_bloated(&self, usage: Usage, allocated: u64, slack: u64) -> bool {
        allocated > usage.tree * 5 / 2 + slack && self.waste(usage, allocated) >= allocated / 4
    }

    /// Whether shrinking it would help on a disk that is nearly full. The journal stays as it is.
    pub(super) fn has_some_waste(&self, usage: Usage, allocated: u64, least: u64) -> bool {
        let usage = Usage { pending: usage.journal, ..usage };
        self.waste(usage, allocated) >= least.max(allocated / 16)
    }
}

impl Usage {
    /// Whether a second copy fits beside the file, however loosely its rows pack.
    pub(super) fn has_room_for_copy(&self, limits: &SpaceLimits) -> bool {
        self.free >= 3 * (self.tree + self.pending) + 4 * limits.reserve
    }
}
