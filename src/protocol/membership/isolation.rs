//! Whether this node is the one that is cut off.

use super::inquiry::Inquiries;
use super::record::Status;
use super::table::{MemberTable, TableEntry};
use kvnode_values::time::Nanos;

/// How many members a node hears, itself included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reach {
    /// Those that answer, as far as it knows.
    pub heard: usize,
    /// Those that have neither left nor been found crashed.
    pub members: usize,
}

impl Reach {
    pub(super) fn of(now: Nanos, table: &MemberTable, inquiries: &Inquiries) -> Self {
        let counts = |entry: &&TableEntry| entry.status.is_live() || entry.is_dead_by_silence();
        let is_heard = |entry: &&TableEntry| {
            entry.status == Status::Alive && !inquiries.is_overdue(now, entry.record.uid)
        };
        let members = || table.entries.values().filter(counts);
        Self { heard: members().filter(is_heard).count(), members: members().count() }
    }

    /// Whether it hears fewer than half.
    pub fn is_isolated(self) -> bool {
        2 * self.heard < self.members
    }
}

/// Whether this node is isolated, and whether its deaths by silence can be acted on yet.
#[derive(Default)]
pub(super) struct Isolation {
    pub reach: Reach,
    /// `None` when no command is held.
    hold_until: Option<Nanos>,
}

impl Isolation {
    pub(super) fn is_isolated(&self) -> bool {
        self.reach.is_isolated()
    }

    pub(super) fn holds_commands(&self) -> bool {
        self.hold_until.is_some()
    }

    pub(super) fn hold(&mut self, until: Nanos) {
        self.hold_until = self.hold_until.max(Some(until));
    }

    /// After an isolation, commands are held for `settling` more, so that those who were only out of
    /// reach can return. True if this node has become isolated, or has ceased to be.
    pub(super) fn review(&mut self, now: Nanos, reach: Reach, settling: Nanos) -> bool {
        let was_isolated = std::mem::replace(&mut self.reach, reach).is_isolated();
        if was_isolated || reach.is_isolated() {
            self.hold(now + settling);
        }
        self.hold_until.take_if(|until| now > *until);
        was_isolated != reach.is_isolated()
    }
}
