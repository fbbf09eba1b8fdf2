//! When a node that has no key asks again, and when it tells the user why it still waits.

use crate::note::Note;
use kvnode_values::time::{MS, Nanos};

const RETRY: Nanos = 250 * MS;
/// Retries before a wait is worth telling the user of, or another member is tried.
const QUIET_ATTEMPTS: usize = 8;

/// A node's attempts to join.
#[derive(Default)]
pub(super) struct JoinAttempts {
    count: usize,
    next_at: Nanos,
    /// Whether a join request has gone out.
    pub has_asked: bool,
    /// Why the node has no key yet.
    pub waiting: Option<String>,
}

impl JoinAttempts {
    /// Counts an attempt, if one is due.
    pub(super) fn start_if_due(&mut self, now: Nanos) -> bool {
        let is_due = now >= self.next_at;
        if is_due {
            self.next_at = now + RETRY;
            self.count += 1;
        }
        is_due
    }

    /// How many members have had their share of the attempts.
    pub(super) fn members_tried(&self) -> usize {
        self.count / QUIET_ATTEMPTS
    }

    /// Keeps the reason. It returns a warning once the wait is long, and for each new reason after.
    pub(super) fn wait(&mut self, reason: String) -> Option<Note> {
        let is_new = self.waiting.as_ref() != Some(&reason);
        let warning = ((is_new && self.count > QUIET_ATTEMPTS) || self.count == QUIET_ATTEMPTS)
            .then(|| Note::warning("join_waiting", format!("cannot join yet: {reason}")));
        self.waiting = Some(reason);
        warning
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_told_of_once_it_is_long_and_again_when_its_reason_changes() {
        let mut attempts = JoinAttempts::default();
        let mut told_at = Vec::new();
        for attempt in 1..=12 {
            assert!(attempts.start_if_due(attempt * RETRY));
            assert!(!attempts.start_if_due((attempt + 1) * RETRY - 1));
            let reason = if attempt < 11 { "no seed answers" } else { "no majority" };
            told_at.extend(attempts.wait(reason.into()).map(|_| attempt));
        }
        assert_eq!((told_at, attempts.members_tried()), (vec![8, 11], 1));
    }
}
